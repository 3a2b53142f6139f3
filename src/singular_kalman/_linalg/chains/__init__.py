"""The two chains in their three forms: step by step, in compiled kernels, and in parallel."""
