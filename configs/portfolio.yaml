# A portfolio that trades risk against return: the minimum is 0.4839.
# From Bomze and de Klerk (2002).
problem:
  kind: quadratic
  matrix:
    - [0.9044, 0.1054, 0.514, 0.3322, 0]
    - [0.1054, 0.8715, 0.7385, 0.5866, 0.9751]
    - [0.514, 0.7385, 0.6936, 0.5368, 0.8086]
    - [0.3322, 0.5866, 0.5368, 0.5633, 0.7478]
    - [0, 0.9751, 0.8086, 0.7478, 1.2932]
