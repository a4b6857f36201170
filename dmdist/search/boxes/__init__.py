"""The box tree, on which the searches of formulas and of black boxes are built."""
