"""How a model and labelled data meet."""
