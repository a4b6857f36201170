"""The searches whose nodes are not boxes: supports, cliques and simplices."""
