"""pandas and Polars tables: their numbers, their labels, and the times that those stand for."""
