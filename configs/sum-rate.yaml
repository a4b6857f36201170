# Power allocation: share one budget among 8 interfering links, for the greatest total rate.
# G[i][j] is the gain from transmitter j to receiver i, relative to the noise. The gains are made up.
problem:
  kind: formula
  n: 8
  formula: sum(log2(1 + diag(G) * x / (1 + G @ x - diag(G) * x)))
  constants:
    G:
      - [11, 3.9, 14, 22, 3.4, 2.6, 4.3, 1]
      - [10, 6.6, 4.5, 33.5, 2.7, 12.9, 5.2, 20.3]
      - [9.1, 14.8, 28.9, 1.8, 0, 11.7, 8.9, 12.2]
      - [6.5, 5.7, 5.9, 58.4, 0.4, 21.6, 14.1, 0.7]
      - [14.6, 30.6, 2.1, 7.7, 12.8, 12.3, 21.3, 9.1]
      - [13.6, 11.6, 7.6, 17.7, 3.9, 204, 44.4, 2]
      - [23.8, 7.1, 5.2, 2, 31.3, 1.3, 146.6, 6.1]
      - [25.2, 11.6, 42.5, 2.1, 1.9, 18, 4.4, 274]
sense: maximize
options:
  tol: 1e-6
