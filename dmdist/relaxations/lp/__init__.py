"""The LP relaxation of a formula, with cutting planes and branching on its arguments."""
