"""The linear algebra that more than one solver uses."""
