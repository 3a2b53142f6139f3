"""The likelihood's gradient as a function, and maximum likelihood on top of it."""
