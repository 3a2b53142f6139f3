"""Models with unknown parameters, and their fit from no start at all."""
