"""Where the search for a maximum starts."""
