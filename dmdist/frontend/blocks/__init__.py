"""Blocks of variables. With its choices made, a formula in blocks is one of a flat vector."""
