"""Chiba, Kuno and Sano's algorithm as printed, with its errata mended. `a` is in counts."""

import math

import numpy as np


def cubes(a, K, m, level):
    """The lowest and highest corners of the cubes that cover P(a, K)."""
    n, c = len(a), 1 - sum(a) / m
    on_K = np.array([float(i in K) for i in range(n)])
    found = [(np.zeros(n), on_K)]
    for _ in range(level - 1):
        steps = np.eye(n)[list(K)]
        found = [
            (((n - 1) * lo + e) / n, ((n - 1) * hi + e) / n) for lo, hi in found for e in steps
        ]
    return [(np.array(a) / m + c * lo, np.array(a) / m + c * hi) for lo, hi in found]


def bound(f1, f2, a, K, m, level):
    """u1, u2 or u3."""
    covering = cubes(a, K, m, level)
    return min(f1(lo) for lo, _ in covering) - max(f2(hi) for _, hi in covering)


def branch_and_bound(f1, f2, n, m, level=1, node_limit=math.inf):
    """Returns z*, its counts and the number of nodes."""
    pool, best, best_counts, nodes = [([0] * n, tuple(range(n)))], math.inf, None, 0
    while pool and nodes < node_limit:
        a, K = pool.pop()
        nodes += 1
        counts = list(a)
        counts[K[0]] += m - sum(a)
        x = np.array(counts) / m
        if (value := f1(x) - f2(x)) < best:
            best, best_counts = value, counts
        if sum(a) < m and len(K) > 1 and bound(f1, f2, a, K, m, level) < best:
            r = K[0]
            pool += [([*a[:r], a[r] + 1, *a[r + 1 :]], K), (a, K[1:])]
    return best, best_counts, nodes
