"""From a function or a text to an expression."""
