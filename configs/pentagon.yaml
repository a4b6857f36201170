# Stable sets of a pentagon: the minimum, 1/2, is 1 / the stability number.
# From Bomze and de Klerk (2002).
problem:
  kind: quadratic
  matrix:
    - [1, 0, 1, 1, 0]
    - [0, 1, 0, 1, 1]
    - [1, 0, 1, 0, 1]
    - [1, 1, 0, 1, 0]
    - [0, 1, 1, 0, 1]
