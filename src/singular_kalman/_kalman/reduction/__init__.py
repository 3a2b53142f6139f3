"""The work that precedes the data: balancing, and removing what is known exactly."""
