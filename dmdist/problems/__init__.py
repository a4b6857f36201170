"""What to minimise. Each family checks its input and chooses its search."""
