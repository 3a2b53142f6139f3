"""The passes over one stretch of time: factors, means, and the smoother's way back."""
