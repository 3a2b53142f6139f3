"""JAX: compiled loops, derivatives, and lending arrays to NumPy on a CPU."""
