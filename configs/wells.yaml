# A black box with a Lipschitz constant: the deepest of three wells is at -1.
problem:
  kind: lipschitz
  g: objectives.py:landscape
  L: 2
  n: 3
options:
  tol: 1e-6
