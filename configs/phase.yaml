# Phase stability of a liquid mixture (NRTL): a negative minimum shows that it splits.
# The numbers are those of Tessier, Brennecke and Stadtherr (2000). The minimum is -0.0116093.
# The first line is the Gibbs energy of mixing, and the rest is its tangent plane at the feed z.
problem:
  kind: formula
  names: [propanol, butanol, water]
  formula: |
    x @ log(x) + x @ ((x @ (tau * G)) / (x @ G))
    - x @ (log(z) + (z @ (tau * G)) / (z @ G))
    - x @ (G * (tau - (z @ (tau * G)) / (z @ G))) @ (z / (z @ G))
  constants:
    z: [0.04, 0.16, 0.8]
    tau:
      - [0, -0.61259, -0.07149]
      - [0.7164, 0, 0.90047]
      - [2.7425, 3.51307, 0]
    G:
      - [1, 1.2017478, 1.021678]
      - [0.806606, 1, 0.6490629]
      - [0.4392221, 0.1852084, 1]
options:
  tol: 1e-8
