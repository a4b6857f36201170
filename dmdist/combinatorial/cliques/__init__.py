"""The search for a maximum clique, with or without weights."""
