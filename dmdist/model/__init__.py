"""The Model, and the expressions that its functions are made of."""
