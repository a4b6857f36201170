"""Stand-ins for numbers, arrays and tables, which record what NumPy-style code does to them."""
