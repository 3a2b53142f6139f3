"""Speed, memory and accuracy. Run one with `nox -s benchmark -- NAME`."""
