# A portfolio with sector limits: the best Sharpe ratio, with bonds and real assets in range.
problem:
  kind: formula
  names: [bonds, large_caps, small_caps, emerging, property, gold]
  formula: mean(R @ x) / std(R @ x)
  constants:
    R: returns.csv
sense: maximize
options:
  upper: 0.4
  constraints:
    - 0.4 <= large_caps + small_caps + emerging <= 0.6
    - emerging <= 0.5 * large_caps
    - name: real assets
      coefficients: {property: 1, gold: 1}
      lower: 0.15
      upper: 0.25
