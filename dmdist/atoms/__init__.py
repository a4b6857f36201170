"""The functions that a formula is made of. Each file holds all that is known about its own.

To add one, subclass `Curve` or `Bivariate` in a new file here. Tracing, text, the kernels, the
reference and the tests all find it through `table.py`.
"""
