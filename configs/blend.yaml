# A difference of two rising black boxes, the paper's own problem, on a grid in steps of 1%.
problem:
  kind: dm
  f1: objectives.py:cost
  f2: objectives.py:benefit
  n: 5
options:
  m: 100
