"""The flat directions of a start: what the data say about them, and moving their anchor."""
