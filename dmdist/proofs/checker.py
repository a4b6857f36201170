"""`python checker.py FILE` checks a dmdist proof, in integers, with Python 3.11's own library.

A proof claims that the least value of a polynomial f on the unit simplex lies in an interval. A
point gives its upper end. A binary tree, listed depth first, shows that f is nowhere below its
lower end, z. For a maximum, f is negated. dmdist's docs/proofs.md has the format.
"""

import gzip
import hashlib
import math
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from itertools import combinations_with_replacement, product
from operator import mul
from typing import Any, NamedTuple

MOST_VARIABLES, MOST_DEGREE, MOST_FACTORS, DEEPEST = 1000, 200, 200_000, 1000
MOST_DIGITS, LONGEST_LINE, MOST_RATIO, MOST_BITS = 100_000, 10_000_000, 100, 4_000_000_000
NUMBER = re.compile(f"-?[0-9]{{1,{MOST_DIGITS}}}(/[1-9][0-9]{{0,{MOST_DIGITS - 1}}})?")
Terms = dict[tuple[int, ...], Fraction]  # 3 x0 x2 x2 is {(0, 2, 2): 3}. A file counts from 1.
Point = dict[int, int]  # Positive weights, to be divided by their sum. The others are 0.


class Refuted(Exception): ...


class TooLarge(Exception): ...


def require(holds: object, complaint: str, failure: type[Exception] = ValueError) -> None:
    if not holds:
        raise failure(complaint)


def afford(count: int, largest: int) -> None:
    require(count * largest.bit_length() <= MOST_BITS, "its numbers are too long", TooLarge)


def common_denominator(numbers: Iterable[Fraction], copies: int) -> int:
    common = 1
    for each in {number.denominator for number in numbers}:
        afford(max(copies, 10_000), common := math.lcm(common, each))
    return common


class Cell(NamedTuple):
    """A simplex, on which f is a weighted mean of its Bernstein `coefficients` over `scale`."""

    n: int
    degree: int
    coefficients: list[int]  # One for each sorted list of `degree` vertices.
    scale: int

    def half(self, i: int, j: int) -> "Cell":
        """With vertex j moved to the middle of its edge to i, by de Casteljau's algorithm."""
        b, table = self.coefficients, neighbours(self.n, self.degree, i, j)
        for sweep in range(self.degree):
            b = [own + (b[k] if uses > sweep else own) for own, uses, k in zip(b, *table)]
        return Cell(self.n, self.degree, b, self.scale << self.degree)

    def closes(self, z: Fraction) -> bool:
        return min(self.coefficients) * z.denominator >= z.numerator * self.scale


@lru_cache(maxsize=512)
def neighbours(n: int, degree: int, i: int, j: int) -> tuple[list[int], list[int]]:
    """For each list of vertices: how often it has j, and its place once one j is made an i."""
    places = {m: k for k, m in enumerate(combinations_with_replacement(range(n), degree))}
    swapped = ((*m[: m.index(j)], i, *m[m.index(j) + 1 :]) if j in m else m for m in places)
    return [m.count(j) for m in places], [places[tuple(sorted(m))] for m in swapped]


class Face(NamedTuple):
    """For f = x'Mx / scale. Suppose that its minimum z* is below z, and take a minimiser x* of
    least support T. A node is the case that T holds S, and has only `candidates` besides.

    1. f is strictly convex on T's face, or x* could slide to a smaller one. So the Hessian H has
       positive pivots there, and a candidate whose pivot is not positive is dropped.
    2. Let y be the stationary point of f on the plane through S. If T is S, then x* is y.
    3. Otherwise f(y) > z*. And Mx* is z* all over T, so z* = y'Mx*, a mean of (My)j over T.
       As (My)j is f(y) on S, some candidate has (My)j < min(z, f(y)).

    A candidate has its pivot and its slope (My)j - f(y), and `value` is f(y). These are times
    `scale` and `det`, the determinant of H on S, so that Bareiss's elimination keeps them whole.
    """

    M: list[list[int]]
    scale: int
    S: tuple[int, ...]
    candidates: dict[int, tuple[int, int]]
    value: int = 0
    det: int = 1
    steps: tuple[tuple[int, int, dict[int, int]], ...] = ()  # Each one's pivot, slope and column.

    def without(self, p: int) -> "Face":
        return self._replace(candidates={j: c for j, c in self.candidates.items() if j != p})

    def including(self, p: int) -> "Face":
        M, old, (pivot, slope) = self.M, self.candidates, self.candidates[p]
        afford(len(old) * len(self.S), pivot)
        if not self.S:  # Directions are measured from this first vertex, b.
            new = {j: (M[j][j] - 2 * M[p][j] + M[p][p], M[p][j] - M[p][p]) for j in old}
            return Face(M, self.scale, (p,), {j: c for j, c in new.items() if c[0] > 0}, M[p][p])
        b, det = self.S[0], 1
        column = {j: M[p][j] - M[b][j] - M[b][p] + M[b][b] for j in old}
        for lead, _, earlier in self.steps:
            column = {j: (lead * h - earlier[j] * earlier[p]) // det for j, h in column.items()}
            det = lead
        kept = ((j, h, left) for j, h in column.items() if (left := pivot * old[j][0] - h * h) > 0)
        new = {j: (rest // det, (pivot * old[j][1] - h * slope) // det) for j, h, rest in kept}
        value, steps = (pivot * self.value - slope**2) // det, (*self.steps, (pivot, slope, column))
        return Face(M, self.scale, (*self.S, p), new, value, pivot, steps)

    def better_point(self, z: Fraction) -> Point | None:
        """y, if f(y) < z and it lies inside the face of S."""
        if not self.S or self.value * z.denominator >= z.numerator * self.scale * self.det:
            return None
        y: Point = {}
        for p, (pivot, slope, column) in zip(self.S[::-1], self.steps[::-1]):
            y[p] = -(slope * self.det + sum(column[q] * y[q] for q in y)) // pivot
        y[self.S[0]] = self.det - sum(y.values())
        return y if min(y.values()) > 0 else None

    def suspects(self, z: Fraction) -> list[int]:
        """The candidates of step 3. With no S, those with an entry below z: f is a mean of M."""
        limit, rest = -(-z.numerator * self.scale * self.det // z.denominator), self.candidates
        if not self.S:
            return [j for j in rest if any(self.M[j][k] < limit for k in rest)]
        return [j for j, (_, slope) in rest.items() if slope < 0 and self.value + slope < limit]

    def closes(self, z: Fraction) -> bool:
        return not (self.better_point(z) or self.suspects(z))

    def excess(self, z: Fraction, p: Point, K: int) -> tuple[list[int], list[list[int]]]:
        """Variables, and an R such that f(x) - z >= d'Rd / (K scale) on the node's whole face.

        With no point p, d is x. Otherwise d is x - p, less p's first variable b; f(p) must be >= z,
        and g = Mp - f(p) >= 0. Then f(x) = f(p) + 2 g'd + d'Hd. Where p is 0, d is >= 0 and sums
        to at most 1, so 2 g'd is at least the sum there of (gj + gk) dj dk.
        """
        M, face, level = self.M, sorted([*self.S, *self.candidates]), math.ceil(z * self.scale * K)
        if not p:
            return face, [[K * M[j][k] - level for k in face] for j in face]
        b, total, pull = min(p), sum(p.values()), {j: sum(M[j][k] * p[k] for k in p) for j in face}
        least = min(pull.values(), default=0)
        tangent = all(pull.get(j) == least for j in p) and least >= z * self.scale * total
        require(tangent, "a tangent falls below the claim", Refuted)
        face.remove(b)
        g = {j: K * (pull[j] - least) // total for j in face if j not in p}
        R = [[K * (M[j][k] - M[b][j] - M[b][k] + M[b][b]) for k in face] for j in face]
        for (row, j), (column, k) in product(enumerate(face), repeat=2):
            R[row][column] += g[j] + g[k] if j in g and k in g else 0
        return face, R

    def covered(self, z: Fraction, p: Point, squares: list[tuple[Fraction, list[int]]]) -> bool:
        """Whether d'Rd >= 0, as a sum of squares w (c'd)^2 and a rest E. Each entry of E has to be
        >= 0 between variables that are, or be outweighed by its share of two diagonal entries."""
        copies = len([*self.S, *self.candidates]) ** 2
        K = common_denominator((w * self.scale for w, _ in squares), copies)
        afford(copies, math.ceil(abs(z) * self.scale * K))
        face, E = self.excess(z, p, K)
        if any(w < 0 or len(c) != len(face) for w, c in squares):
            return False
        weights, m = [int(w * self.scale * K) for w, _ in squares], len(face)
        for j, row in enumerate(factor := list(zip(*(c for _, c in squares)))):
            weighted = list(map(mul, weights, row))
            E[j] = [E[j][k] - sum(map(mul, weighted, factor[k])) for k in range(j + 1)]
        pairs = ((j, k) for j in range(m) for k in range(j))
        risky = ((j, k) for j, k in pairs if E[j][k] < 0 or face[j] in p or face[k] in p)
        outweighed = all((E[j][k] * (m - 1)) ** 2 <= E[j][j] * E[k][k] for j, k in risky)
        return outweighed and all(E[j][j] >= 0 for j in range(m))


def root(n: int, terms: Terms) -> Face | Cell:
    """Raises all terms to one degree by factors x1 + ... + xn, and takes the symmetric tensor."""
    degree = max(2, max(map(len, terms), default=0))
    count = math.comb(n + degree - 1, degree)
    require(degree == 2 or count * degree <= MOST_FACTORS, "it has too many coefficients", TooLarge)
    scale = common_denominator(terms.values(), count) * math.factorial(degree)
    afford(count, scale * max((abs(c.numerator) for c in terms.values()), default=0))
    tensor: dict[tuple[int, ...], int] = {}
    for k in range(degree + 1):
        lower, tensor = tensor, {}
        for m in combinations_with_replacement(range(n), k):
            ways = math.factorial(k) // math.prod(math.factorial(m.count(j)) for j in set(m))
            own = terms[m].numerator * (scale // terms[m].denominator) // ways if m in terms else 0
            tensor[m] = own + sum(lower[m[:t] + m[t + 1 :]] for t in range(k)) // max(k, 1)
    if degree > 2:
        return Cell(n, degree, list(tensor.values()), scale)
    M = [[tensor[min(i, j), max(i, j)] for j in range(n)] for i in range(n)]
    return Face(M, scale, (), dict.fromkeys(range(n), (0, 0)))


def value_at(terms: Terms, point: Point) -> Fraction:
    total, degree = sum(point.values()), max(map(len, terms), default=0)
    afford(2_500 * degree, total)
    scale, sums = common_denominator(terms.values(), 1), Counter[tuple[int, int]]()
    for m, c in terms.items():  # Terms that share a first factor and a degree are added first.
        first, *others = [point.get(j, 0) for j in m] or [1]
        sums[first, len(m)] += math.prod(others, start=int(c * scale))
    whole = sum(first * s * total ** (degree - k) for (first, k), s in sums.items())
    return Fraction(whole, scale * total**degree)


def lines_of(path: Any) -> Iterator[list[str]]:
    with open(path, "rb") as file:
        text: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        while text is not file and text.read(1 << 20):
            require(text.tell() <= MOST_RATIO * file.tell() + (1 << 21), "it unpacks over 100-fold")
        text.seek(0)
        while line := text.readline(LONGEST_LINE):
            require(line.endswith(b"\n"), "a line is cut short, or is over 10 MB long")
            yield line.decode("ascii").split()


def number(word: str) -> Fraction:
    require(NUMBER.fullmatch(word), f"{word[:20]!r} is no number of up to {MOST_DIGITS:,} digits")
    return Fraction(*(int(part if len(part) < 600 else Decimal(part)) for part in word.split("/")))


def integer(word: str, least: float = -math.inf, most: float = math.inf) -> int:
    require("/" not in word and least <= (k := int(number(word))) <= most, "a number is amiss")
    return k


def read_claim(lines: Iterator[list[str]]) -> dict[str, Any]:
    require(next(lines, None) == ["dmdist-proof", "1"], "it does not start with 'dmdist-proof 1'")
    n, terms, point, digest = 0, Terms(), Point(), hashlib.sha256()
    for line in lines:
        match line:
            case ["variables", count] if not n:
                n = integer(count, 1, MOST_VARIABLES)
            case ["term", coefficient, *factors] if n and not point and len(factors) <= MOST_DEGREE:
                m = tuple(sorted(integer(j, 1, n) - 1 for j in factors))
                require(not terms or m > next(reversed(terms)), "its terms are out of order")
                terms[m] = number(coefficient)
            case ["weight", j, weight]:
                point[integer(j, 1, n) - 1] = integer(weight, 1)
            case [("minimum" | "maximum") as sense, lower, upper] if point:
                ends = {"sense": sense, "lower": number(lower), "upper": number(upper)}
                return {"n": n, "terms": terms, "digest": digest.hexdigest(), "point": point} | ends
            case _:
                break
        digest.update(b"" if point else " ".join(line).encode() + b"\n")
    raise ValueError("it lacks a problem, a point or a claim")


def check(path: Any) -> dict[str, Any]:
    """What was proven. Raises Refuted; or any other error, for a file that is no whole proof."""
    claim = read_claim(lines := lines_of(path))
    n, sign = claim["n"], 1 if claim["sense"] == "minimum" else -1
    z, reached = (sign * claim[end] for end in ("lower", "upper")[::sign])
    f = {m: sign * c for m, c in claim["terms"].items()}
    stack, point, squares = [(root(n, f), 0)], Point(), list[tuple[Fraction, list[int]]]()
    require(value_at(f, claim["point"]) == reached, "its point has another value", Refuted)
    for count, line in enumerate(lines, start=1):
        node, depth = stack[-1] if stack else (None, 0)
        match line, node:
            case ["branch", j], Face() as face:
                p = integer(j, 1, n) - 1
                require(p in face.candidates, f"step {count} takes no candidate", Refuted)
                stack[-1:] = (face.without(p), depth + 1), (face.including(p), depth + 1)
            case ["split", a, b], Cell() as cell:
                i, k = integer(a, 1, n) - 1, integer(b, int(a) + 1, n) - 1
                require(depth < DEEPEST, f"its tree is more than {DEEPEST:,} deep")
                afford(len(stack) * len(cell.coefficients), max(map(abs, cell.coefficients)))
                stack[-1:] = (cell.half(k, i), depth + 1), (cell.half(i, k), depth + 1)
            case ["close"], Face() | Cell():
                require(stack.pop()[0].closes(z), f"step {count} leaves its node open", Refuted)
            case ["weight", j, weight], Face():
                point[integer(j, 1, n) - 1] = integer(weight, 1)
            case ["square", weight, *form], Face() if len(squares) < n >= len(form):
                squares.append((number(weight), list(map(integer, form))))
            case ["cover"], Face() as face:
                require(face.covered(z, point, squares), f"step {count}'s squares fail", Refuted)
                stack, point, squares = stack[:-1], {}, []
            case ["end"], None if next(lines, None) is None:
                return claim
            case _:
                raise ValueError(f"step {count} of its tree is out of place")
    raise ValueError("it is cut short")


if __name__ == "__main__":
    sys.set_int_max_str_digits(0)
    try:
        claim = check(sys.argv[-1])
    except Exception as error:
        print("Refuted:" if isinstance(error, Refuted) else "Unreadable:", error, file=sys.stderr)
        sys.exit(1 if isinstance(error, Refuted) else 2)
    print(f"Accepted: {claim['n']} variables, {len(claim['terms'])} terms, sha256", claim["digest"])
    print(f"{claim['lower']} <= the {claim['sense']} on the unit simplex <= {claim['upper']}")
