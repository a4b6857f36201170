"""The McCormick relaxation of a formula: a linear function below it on each box."""
