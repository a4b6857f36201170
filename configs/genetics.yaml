# Mean fitness in population genetics, negated: the minimum is -16 1/3.
# From Bomze and de Klerk (2002).
problem:
  kind: quadratic
  matrix:
    - [-14, -15, -16, 0, 0]
    - [-15, -14, -12.5, -22.5, -15]
    - [-16, -12.5, -10, -26.5, -16]
    - [0, -22.5, -26.5, 0, 0]
    - [0, -15, -16, 0, -14]
