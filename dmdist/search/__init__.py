"""The searches: compiled kernels behind one contract. They know nothing of Ray or files."""
