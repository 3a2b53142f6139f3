"""Gaussians, conditionals, and the operations between them."""
