# A mean-variance-skewness-kurtosis portfolio in lots of 1%, with no holding above 40%.
# R has 60 months of made-up returns. The weights are those of power utility with risk aversion 6.
problem:
  kind: formula
  names: [bonds, large_caps, small_caps, emerging, property, gold]
  formula: |
    mean(R @ x)
    - 3 * mean((R @ x - mean(R @ x))^2)
    + 7 * mean((R @ x - mean(R @ x))^3)
    - 14 * mean((R @ x - mean(R @ x))^4)
  constants:
    R: returns.csv
sense: maximize
options:
  m: 100
  upper: 0.4
