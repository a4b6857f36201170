"""The search by one line below each entry: the cheapest node, and the loosest."""
