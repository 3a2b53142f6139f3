"""Linear algebra on stacks of matrices: blocks, factors, time axes, and the chains in chunks."""
