"""PyTorch: native decompositions, autograd, and the parameters that a model follows."""
