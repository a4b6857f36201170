# A mixture with process variables: a temperature, a number of passes, and a kind of oven.
problem:
  kind: formula
  variables:
    mix: {simplex: [flour, sugar, fat], upper: 0.6}
    heat: {real: [40, 90]}
    passes: {integer: [1, 5]}
    oven: {choice: [gas, fan]}
  formula: >
    5*flour + 3*sugar + 4*fat + 9*flour*fat + log(passes) - 0.4*passes
    - (heat - best[oven] - 20*sugar)^2 / 200 - 0.3*(oven == 'gas')
  constants:
    best: {gas: 80, fan: 65}
sense: maximize
options:
  constraints:
    - sugar >= 0.5 * fat
