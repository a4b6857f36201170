# A random indefinite quadratic in 60 variables, with many local minima, on two Ray workers.
# The matrix is from Nowak's generator, at density 0.9.
problem:
  kind: quadratic
  matrix: indefinite.csv
options:
  workers: 2
