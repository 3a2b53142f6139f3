"""What the estimators return, and all that can be read from it."""
