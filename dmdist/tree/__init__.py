"""The contract of a search, and the one node loop over boxes."""
