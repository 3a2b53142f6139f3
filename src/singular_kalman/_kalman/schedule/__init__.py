"""How a call runs: its strategy, its stretches of time, and the steady state."""
