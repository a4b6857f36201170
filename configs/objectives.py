"""The functions that the example configs name. The numbers are made up."""

import numpy as np

PRICES = np.array([3.0, 2.2, 4.1, 2.8, 3.6])
SYNERGY = np.array([0.9, 0.4, 1.3, 0.7, 1.1])
WELLS = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6], [0.25, 0.6, 0.15]])
DEPTHS = np.array([0.8, 1.0, 0.9])
GAINS = np.array([[40.0, 3.0, 5.0], [6.0, 25.0, 2.0], [1.0, 8.0, 60.0]])


def cost(x):
    """Rises: each feedstock costs half as much again beyond a quarter of the blend."""
    total = 0.0
    for i in range(len(x)):
        total += PRICES[i] * x[i]
        if x[i] > 0.25:
            total += 0.5 * PRICES[i] * (x[i] - 0.25)
    return total


def benefit(x):
    """Rises too, with diminishing returns."""
    total = 0.0
    for i in range(len(x)):
        total += SYNERGY[i] * np.sqrt(x[i])
    return total


def landscape(x):
    """Three conical wells of slope 2."""
    lowest = 0.0
    for k in range(len(WELLS)):
        lowest = min(lowest, 2.0 * np.sqrt(np.sum((x - WELLS[k]) ** 2)) - DEPTHS[k])
    return lowest


def rate(signal, interference):
    """A sum rate, which rises with the powers as signal and falls with them as interference."""
    total = 0.0
    for i in range(len(signal)):
        noise = 1.0
        for j in range(len(signal)):
            if j != i:
                noise += GAINS[i, j] * interference[j]
        total += np.log2(1.0 + GAINS[i, i] * signal[i] / noise)
    return total
