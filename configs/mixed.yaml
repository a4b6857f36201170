# A sum rate with a bound of its own, as a mixed monotone function.
problem:
  kind: mixed_monotone
  f: objectives.py:rate
  n: 3
sense: maximize
options:
  tol: 1e-3
