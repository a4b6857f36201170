"""log(1 + a / b), for a >= 0 and b > 0, as one entry of a tape.

As log(a + b) - log(b) its two parts would be relaxed apart, and their errors would not cancel
even at a = 0. It is concave in a and convex in b, which gives its concave envelope in closed form.
"""

import math
from typing import Any

from dmdist.compiler.kernels import inline


@inline
def rate(a: float, b: float) -> float:
    """The function. Rounding alone can make a negative."""
    return math.log1p(max(a, 0.0) / b)


@inline
def rate_slopes(a: Any, b: Any) -> tuple[float, float, float, float]:
    """Bounds on the derivatives in a and then in b, over two cells' intervals."""
    least, most = max(a.lo, 0.0), max(a.hi, 0.0)
    return (
        1.0 / (most + b.hi),
        1.0 / (least + b.lo),
        -most / (b.lo * (most + b.lo)),
        -least / (b.hi * (least + b.hi)),
    )


@inline
def plane_above(a: Any, b: Any) -> tuple[float, float, float]:
    """The slopes in a and b, and the intercept, of a plane that is lowest at the cells' point.

    For any slope s, the greatest of rate - s a over a is convex in b, so below its secant.
    """
    least, most, width = max(a.lo, 0.0), max(a.hi, 0.0), b.hi - b.lo
    along, at = min(max((b.at - b.lo) / width, 1e-9), 1.0 - 1e-9), min(max(a.at, least), most)
    # The envelope mixes a point at each end of b, with sums a + b as near equal as a allows.
    up, down = (most - at) / along, (at - least) / (1.0 - along)
    spread = min(width, min(up, down))
    total = at - (1.0 - along) * spread + b.hi if up < down else at + along * spread + b.lo
    first, last = min(max(total - b.lo, least), most), min(max(total - b.hi, least), most)
    at_first, at_last = rate(first, b.lo) - first / total, rate(last, b.hi) - last / total
    rise = (at_last - at_first) / width
    return 1.0 / total, rise, at_first - rise * b.lo


@inline
def plane_below(a: Any, b: Any) -> tuple[float, float, float]:
    """The same from below: the secant of log(a + b), less the tangent of log(b)."""
    least, most = max(a.lo, 0.0) + b.lo, max(a.hi, 0.0) + b.hi
    rise, at = rate(most - least, least) / (most - least), min(max(b.at, b.lo), b.hi)
    return rise, rise - 1.0 / at, math.log(least / at) - rise * least + 1.0
