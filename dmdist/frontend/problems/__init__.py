"""The kinds of problem that a user can state."""
