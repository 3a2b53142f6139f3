"""What users call on a model and its data, and what they get back."""
