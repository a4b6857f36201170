"""Each way to state a problem, and how it becomes a Model."""
