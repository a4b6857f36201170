# A mixture: the cheapest gasoline that meets its octane, vapour pressure and sulphur limits.
# The figures are made up. Octane blends with interactions, and vapour pressure by a power law.
problem:
  kind: formula
  names: [butane, naphtha, reformate, cracked, alkylate]
  formula: cost @ x
  constants:
    cost: [48, 71, 92, 83, 98]
    octane: [92, 68, 99, 90, 95]
    pressure: [52, 11, 3.5, 6.5, 4.8]
    sulphur: [2, 14, 1, 28, 5]
options:
  constraints:
    - octane @ x + 9 * naphtha * cracked - 5 * reformate * alkylate + 3 * butane * reformate >= 91
    - (pressure ^ 1.25 @ x) ^ 0.8 <= 9
    - sulphur @ x <= 10
    - reformate <= 0.35
