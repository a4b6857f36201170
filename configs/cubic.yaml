# A cubic on the grid that Proposition 3.1 chooses for an error of 1% of its range.
problem:
  kind: polynomial
  terms:
    "3 0 0": 1
    "0 3 0": 2
    "0 0 3": 1.5
    "2 0 1": -3
    "1 1 1": -8
    "0 1 0": -1
options:
  eps: 0.01
