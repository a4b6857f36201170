"""What every atom has to get right, held against dense sampling. A new one inherits all of it."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.special
from oracles import grid_points, seeds

import dmdist
from dmdist.atoms.base import Arc
from dmdist.atoms.cells import CELL
from dmdist.atoms.table import BIVARIATES, CODES, CURVES
from dmdist.tape.envelopes import bends, line_below, slopes

CURVE_CASES = [(atom, p) for atom in CURVES for p in atom.examples]
BIVARIATE_CASES = [(atom, p) for atom in BIVARIATES for p in atom.examples]


def name(value):
    return getattr(value, "__name__", str(value))


def intervals(random, start=-math.inf):
    """Wide and narrow, near 0 and far from it."""
    for _ in seeds(150):
        lo = random.normal() * random.choice([0.1, 1, 6])
        lo = lo if lo > start else start + abs(lo - start) + 1e-3
        yield lo, lo + random.exponential() * random.choice([1e-3, 0.3, 4])


def arcs(atom, p):
    """Each with points along it, and the values there."""
    for lo, hi in intervals(np.random.default_rng(0), atom.start(p)):
        if not (atom.has_pole(p) and lo <= 0 <= hi):
            t = np.linspace(lo, hi, 201)
            yield Arc(p, lo, hi, atom.value(lo, p), atom.value(hi, p)), t, atom.numpy(t, p)


def within(values, least, most, slack):
    return (values >= least - slack).all() and (values <= most + slack).all()


@pytest.mark.parametrize(("atom", "p"), CURVE_CASES, ids=name)
class TestCurve:
    def test_its_value_and_derivatives_are_numpys(self, atom, p):
        for _, t, values in arcs(atom, p):
            at, step = t[77], 1e-4 * min(abs(t[77]), t[77] - atom.start(p), 1)
            below, here, above = atom.numpy(at + step * np.array([-1, 0, 1]), p)
            first, second = atom.derivatives(at, here, p)
            assert atom.value(at, p) == pytest.approx(values[77], rel=1e-14)
            noise = 1e-14 * abs(here) / step
            assert first == pytest.approx((above - below) / (2 * step), rel=1e-5, abs=noise)
            bend = (above - 2 * here + below) / step**2
            assert second == pytest.approx(bend, rel=1e-4, abs=noise / step)

    def test_its_range_is_exact_and_its_sign_is_right(self, atom, p):
        for arc, t, values in arcs(atom, p):
            least, most = atom.span(arc)
            assert within(values, least, most, 1e-14 * np.abs(values).max())
            assert most - least <= np.ptp(values) + 2 * np.abs(np.diff(values)).max() + 1e-15
            assert values.min() >= 0 or not atom.nonnegative([t[0] >= 0], p)

    def test_its_slopes_and_its_bend_hold_those_of_its_chords(self, atom, p):
        for arc, t, values in arcs(atom, p):
            step = t[1] - t[0]
            noise = (
                1e-13 * (np.abs(values).max() + np.abs(np.diff(values) / step * t[1:]).max()) / step
            )
            assert within(np.diff(values) / step, *slopes(CODES[atom], arc), noise)
            assert within(np.diff(values, 2) / step**2, *atom.bend(arc), noise / step)

    def test_its_twist_holds_its_third_differences(self, atom, p):
        for arc, t, values in arcs(atom, p):
            step, second = (
                t[1] - t[0],
                np.array([atom.derivatives(*at, p)[1] for at in zip(t, values)]),
            )
            noise, third = 1e-12 * (np.abs(second).max() + 1) / step, np.diff(second) / step
            if twist := atom.twist(arc):
                assert np.abs(third).max() <= twist + noise
            else:
                assert third.min() >= -noise or third.max() <= noise
            noise = 1e-13 * (np.abs(values).max() + np.abs(np.diff(values) / step * t[1:]).max())
            assert within(np.diff(values, 2) / step**2, *bends(CODES[atom], arc), noise / step**2)

    def test_what_it_says_of_its_shape_is_so(self, atom, p):
        for _, _, values in arcs(atom, p):
            assert not atom.rising or np.diff(values).min() >= -1e-15
            if atom.log_concave and values.min() > 1e-300:
                assert np.diff(np.log(values), 2).max() <= 1e-12

    @pytest.mark.parametrize("sign", [1.0, -1.0])
    def test_its_envelope_is_below_it_and_tight_on_short_arcs(self, atom, p, sign):
        errors = []
        for arc, t, values in arcs(atom, p):
            if atom.jumps and arc.at_lo < arc.at_hi:  # The searches bound a jump by its range.
                continue
            rise, intercept = line_below(CODES[atom], arc, sign, t[60], values[60])
            excess = sign * values - rise * t - intercept
            assert excess.min() >= -1e-13 * (np.abs(values).max() + np.abs(rise * t).max() + 1)
            errors += [excess[60] / (np.ptp(values) + 1e-12)] * bool(arc.hi - arc.lo < 2e-3)
        assert np.median(errors) < 0.01


@pytest.mark.parametrize("atom", [atom for atom in CURVES if atom.ufuncs], ids=name)
def test_each_of_a_curves_names_solves_as_enumeration_does(atom):
    ufuncs = [getattr(np, each, None) or getattr(scipy.special, each) for each in atom.ufuncs]
    w, points = np.array([3.0, -2.0, 0.5]), grid_points(3, 40)
    shift = max(atom.start(0.0) + 2.1, 0.0)

    def objective(f):
        return lambda x: f(x @ w + shift) * (x.T[0] - 0.4) - x.T[1] ** 2

    texts = [f"{word}(x @ w + {shift}) * (x1 - 0.4) - x2^2" for word in atom.words]
    values = objective(ufuncs[0])(points)
    for problem in (
        *(dmdist.Formula(objective(f), n=3) for f in ufuncs),
        *(dmdist.Formula(text, n=3, constants={"w": w}) for text in texts),
    ):
        assert dmdist.minimize(problem, m=40).fun == pytest.approx(values.min())
        result = dmdist.maximize(problem)
        assert result.success and result.bound >= values.max() - 1e-12


def boxes(atom):
    """Two cells, and a mesh over their intervals. One of no fixed sign has arguments of either."""
    random = np.random.default_rng(0)
    start = 0.0 if atom.nonnegative([False, False], 0.0) else -math.inf
    for ends in zip(intervals(random, start), intervals(random, start)):
        blank = dict.fromkeys(CELL.names, 0.0)
        cells = (blank | {"lo": lo, "hi": hi, "at": random.uniform(lo, hi)} for lo, hi in ends)
        mesh = np.meshgrid(*(np.linspace(*pair, 21) for pair in ends), indexing="ij")
        yield *(SimpleNamespace(**cell) for cell in cells), *mesh


@pytest.mark.parametrize(("atom", "p"), BIVARIATE_CASES, ids=name)
class TestBivariate:
    def test_its_value_and_partials_are_numpys(self, atom, p):
        for a, b, _, _ in boxes(atom):
            steps = 1e-6 * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]) * [[a.at], [b.at]]
            values = atom.numpy(a.at + steps[0], b.at + steps[1], p)
            assert atom.value(a.at, b.at, p) == pytest.approx(values[0], rel=1e-14)
            chords = (values[1::2] - values[2::2]) / (2e-6 * np.array([a.at, b.at]))
            assert atom.partials(a.at, b.at) == pytest.approx(chords, rel=1e-4, abs=1e-6)

    def test_its_range_and_slopes_hold_the_sampled_ones(self, atom, p):
        for a, b, s, t in boxes(atom):
            values, ends = atom.numpy(s, t, p), atom.slopes(a, b)
            assert atom.span(a, b) == pytest.approx((values.min(), values.max()))
            assert within(np.diff(values, axis=0) / np.diff(s, axis=0), *ends[:2], 1e-7)
            assert within(np.diff(values, axis=1) / np.diff(t, axis=1), *ends[2:], 1e-7)

    def test_its_second_derivatives_are_those_of_its_partials(self, atom, p):
        for a, b, _, _ in boxes(atom):
            step = 1e-6 * min(abs(a.at), abs(b.at))
            in_a, in_b = (
                np.subtract(atom.partials(a.at + s, b.at + t), atom.partials(a.at - s, b.at - t))
                for s, t in np.eye(2) * step
            )
            chords = np.array([*in_a, in_b[1]]) / (2 * step)
            assert atom.bends(a.at, b.at) == pytest.approx(chords, rel=1e-3, abs=1e-14 / step)

    @pytest.mark.parametrize("sign", [1.0, -1.0])
    def test_its_cut_is_below_it(self, atom, p, sign):
        for a, b, s, t in boxes(atom):
            in_a, in_b, constant = atom.plane(sign, a, b)
            plane = in_a * s + in_b * t + constant
            assert (sign * atom.numpy(s, t, p) - plane).min() >= -1e-13 * (1 + abs(constant))

    @pytest.mark.parametrize("weight", [2.0, -0.5])
    def test_its_plane_is_below_it_and_tight_on_small_boxes(self, atom, p, weight):
        errors = []
        for a, b, s, t in boxes(atom):
            values = atom.numpy(s, t, p)
            cell = dict.fromkeys(CELL.names, 0.0) | {"lo": values.min(), "hi": values.max()}
            constant = atom.relax(SimpleNamespace(**cell | {"weight": weight}), a, b)
            excess = weight * values - (constant + a.weight * s + b.weight * t)
            assert excess.min() >= -1e-13
            errors += [excess.min() / (np.ptp(values) + 1e-12)] * bool(np.ptp(s) + np.ptp(t) < 0.01)
        assert np.median(errors) < 0.01
