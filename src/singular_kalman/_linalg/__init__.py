"""Linear algebra on stacks of matrices: blocks, factors and recurrences."""
