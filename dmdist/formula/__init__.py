"""Formulas: traced from a function or parsed from text, then laid out as a tape."""
