"""Learning a model's arrays by expectation maximisation, with no inverse of a noise."""
