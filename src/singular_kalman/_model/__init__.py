"""The state-space model, its data, and simulation from it."""
