"""All that is Ray's. Only `launcher` and what it needs at once load without importing Ray."""
