"""A tape's first and second derivatives, with each kink rounded off.

max(a, b) becomes (a + b + rho) / 2, where rho^2 = (a - b)^2 + epsilon^2. As in Chan, Golub and
Mulet's method, each kink also keeps a dual estimate of (a - b) / rho. Taking its curvature from
that lets Newton's method cross kinks, and the estimate is the mixture that a bound needs.
"""

import math
from typing import Any, NamedTuple

from dmdist.arrays import Floats
from dmdist.atoms.table import (
    ABSOLUTE,
    COMPOSITE,
    EIGENVALUE,
    FIRST_BIVARIATE,
    FIRST_CURVE,
    LINEAR,
    MAXIMUM,
    SUM,
    bivariate_bends,
    bivariate_partials,
    curve_derivatives,
)
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.compiler.records import record_type
from dmdist.linalg.vectors import fill
from dmdist.nlp.spectral import add_element, finish_elements, slots_of, smoothed_excess
from dmdist.tape.composites import Composites, jet
from dmdist.tape.eigenvalues import elements_of, pass_to_elements
from dmdist.tape.entries import Tape, is_opaque, value_of
from dmdist.tape.order_statistics import share_out

LINK = record_type(
    "slot unknown",  # An entry's gradient is `scale` times that in its slot. A constant has none.
    # An eigenvalue has its width in `least_width`, and its barrier in `dual`.
    "scale in_a in_b move dual width least_width",
)
NO_SLOT = -1


class Smoothed(NamedTuple):
    """The function is top - level * bottom, of the unknowns: x, and then some thresholds.

    The slots are the unknowns' unit vectors, the tape's forms, and the rows of `gradients`.
    The Hessian is `crossed` plus its transpose, plus each slot's square times its bend.
    """

    tape: Tape
    composites: Composites
    cells: Any
    links: Any
    unknowns: Any
    bottom: int
    gradients: Floats
    bends: Floats
    crossed: Floats


@inline
def is_kink(entry: Any) -> bool:
    """Whether it is the greater of two sides: a and b, or a and -a."""
    return bool(entry.kind == MAXIMUM or entry.kind == ABSOLUTE)


@inline
def lead_of(entry: Any, cells: Any) -> float:
    """By how much a kink's first side exceeds its second."""
    return float(
        2.0 * cells[entry.a].at if entry.kind == ABSOLUTE else cells[entry.a].at - cells[entry.b].at
    )


@inline
def mix(entry: Any, link: Any, dual: float) -> None:
    """Gives a kink the derivatives of a mixture of its sides."""
    link.in_a = dual if entry.kind == ABSOLUTE else 0.5 * (1.0 + dual)
    link.in_b = 0.0 if entry.kind == ABSOLUTE else 0.5 * (1.0 - dual)


@shared
def assign_slots(model: Smoothed, n: int) -> int:
    """Returns how many rows of `gradients` are needed: few, as most entries borrow a slot."""
    tape, links = model.tape, model.links
    for k in range(len(links) - 1, n - 1, -1):  # `move` marks the gradients that are needed.
        entry = tape.entries[k]
        links[k].move += entry.kind == EIGENVALUE
        if entry.kind >= FIRST_BIVARIATE or entry.kind == COMPOSITE:
            links[entry.a].move = links[entry.a if entry.kind == COMPOSITE else entry.b].move = 1.0
        elif entry.kind != LINEAR and links[k].move and links[k].unknown < 0:
            for s in range(entry.a, entry.b):
                links[tape.addends[s].entry].move = 1.0
    first = free = len(model.unknowns) + len(tape.forms)
    for k in range(len(links)):
        entry, link = tape.entries[k], links[k]
        link.scale = 1.0
        if link.unknown >= 0:
            link.slot = link.unknown
        elif entry.kind == LINEAR:
            link.slot = len(model.unknowns) + entry.a
        elif _source(model, entry) >= 0:
            link.slot = links[_source(model, entry)].slot
        elif is_opaque(entry) or (entry.kind == SUM and entry.a == entry.b):
            link.slot = NO_SLOT
        elif entry.kind == EIGENVALUE:
            link.slot, free = free, free + 1 + slots_of(entry)
        else:  # A kink's second slot is for the difference of its sides.
            link.slot = free if link.move or entry.kind == MAXIMUM else NO_SLOT
            free += 2 if entry.kind == MAXIMUM else int(link.move)
    return free - first


@inline
def _source(model: Smoothed, entry: Any) -> int:
    """The one operand that an entry's gradient is a multiple of; else -1."""
    if entry.kind == SUM:
        return int(model.tape.addends[entry.a].entry if entry.b == entry.a + 1 else -1)
    if entry.kind >= FIRST_CURVE or entry.kind == COMPOSITE:
        return int(entry.a)
    if entry.kind >= FIRST_BIVARIATE and model.links[entry.b].slot == NO_SLOT:
        return int(entry.a)
    return -1


@shared
def smooth_values(model: Smoothed, z: Floats, n: int, smoothing: float) -> bool:
    """Computes each entry's smoothed value; False if one is undefined. x may lack thresholds."""
    tape, cells = model.tape, model.cells
    for k in range(len(cells)):
        entry, link = tape.entries[k], model.links[k]
        if 0 <= link.unknown < len(z):
            at = z[link.unknown]
        elif entry.kind == COMPOSITE:
            at = jet(model.composites, entry.b, cells[entry.a].at).at
        else:
            at = value_of(tape, cells, n, entry)
            if link.width > 0.0 and smoothing > 0.0:
                lead, epsilon = abs(lead_of(entry, cells)), smoothing * link.width
                at += 0.5 * epsilon * epsilon / (math.sqrt(lead * lead + epsilon * epsilon) + lead)
            elif entry.kind == EIGENVALUE and link.least_width * smoothing > 0.0:
                elements, order = elements_of(tape.addends, entry, cells)
                at += smoothed_excess(elements, order, link.least_width, smoothing)
        if math.isnan(at):
            return False
        cells[k].at = at
    return True


@inline
def seed_weights(model: Smoothed, level: float) -> None:
    """Starts a backward pass."""
    cells = model.cells
    for k in range(len(cells)):
        cells[k].weight = cells[k].gross_weight = 0.0
    cells[len(cells) - 1].weight = cells[len(cells) - 1].gross_weight = 1.0
    if model.bottom >= 0:
        cells[model.bottom].weight, cells[model.bottom].gross_weight = -level, abs(level)


@routine
def pass_back(model: Smoothed, k: int, n: int) -> None:
    """Hands an entry's weight to its operands; a function's by the derivatives in its link."""
    tape, cells = model.tape, model.cells
    entry = tape.entries[k]
    link = model.links[k]
    weight = cells[k].weight
    gross = cells[k].gross_weight
    if entry.kind == LINEAR:
        for i in range(n):
            _weigh(cells[i], weight, gross, tape.forms[entry.a, i])
    elif entry.kind == SUM:
        for s in range(entry.a, entry.b):
            _weigh(cells[tape.addends[s].entry], weight, gross, tape.addends[s].factor)
    elif entry.kind >= FIRST_BIVARIATE or entry.kind == COMPOSITE:
        _weigh(cells[entry.a], weight, gross, link.in_a)
        if FIRST_BIVARIATE <= entry.kind < FIRST_CURVE:
            _weigh(cells[entry.b], weight, gross, link.in_b)
    elif entry.kind == EIGENVALUE:
        elements, order = elements_of(tape.addends, entry, cells)
        pass_to_elements(elements, order, weight, gross)
    elif link.unknown < 0 and not is_opaque(entry):
        share_out(tape.addends, entry, cells, weight, gross)


@inline
def _weigh(cell: Any, weight: float, gross: float, factor: float) -> None:
    cell.weight += weight * factor
    cell.gross_weight += gross * abs(factor)


@routine
def derive(model: Smoothed, entry: Any, link: Any, at: float) -> tuple[float, float, float]:
    """Puts a smooth function's first derivatives in its link, and returns the second."""
    a, link.in_b = model.cells[entry.a].at, 0.0
    if entry.kind == COMPOSITE:
        here = jet(model.composites, entry.b, a)
        link.in_a, bend = here.slope, here.bend
    elif entry.kind >= FIRST_CURVE:
        link.in_a, bend = curve_derivatives(entry.kind, max(a, entry.start), at, entry.number)
    else:
        link.in_a, link.in_b = bivariate_partials(entry.kind, a, model.cells[entry.b].at)
        return bivariate_bends(entry.kind, a, model.cells[entry.b].at)
    return bend, 0.0, 0.0


@routine
def differentiate(model: Smoothed, n: int, smoothing: float, level: float) -> float:
    """Computes the gradient, in the cells' weights, and the Hessian's parts. Needs the values.

    Returns about how much the smoothing adds to the value.
    """
    tape, cells, links, added = model.tape, model.cells, model.links, 0.0
    seed_weights(model, level)
    for k in range(len(cells) - 1, n - 1, -1):
        entry, cell, link = tape.entries[k], cells[k], links[k]
        if is_kink(entry):
            lead, epsilon = lead_of(entry, cells), smoothing * link.width
            rho = math.sqrt(lead * lead + epsilon * epsilon)
            mix(entry, link, lead / rho if epsilon > 0.0 else link.dual)
            cell.stiffness = (1.0 - link.dual * lead / rho) / (2.0 * rho) if epsilon > 0.0 else 0.0
            added += abs(cell.weight) * epsilon * epsilon / rho if epsilon > 0.0 else 0.0
        elif entry.kind >= FIRST_BIVARIATE or entry.kind == COMPOSITE:
            cell.stiffness, cell.score, link.move = derive(model, entry, link, cell.at)
            if not math.isfinite(link.in_a + link.in_b + cell.stiffness):  # It is held at an edge.
                link.in_a = link.in_b = cell.stiffness = 0.0
        elif entry.kind == EIGENVALUE:
            link.dual = smoothing * link.least_width / math.sqrt(entry.b - entry.a)
            added += abs(cell.weight) * smoothing * link.least_width
        pass_back(model, k, n)
    fill(model.bends, 0.0)
    for i in range(len(model.crossed)):
        fill(model.crossed[i], 0.0)
    for k in range(n, len(cells)):
        if tape.entries[k].kind == EIGENVALUE:
            _differentiate_eigenvalue(model, k)
        elif tape.entries[k].kind != LINEAR and links[k].unknown < 0:
            _carry_gradient(model, k)
            _add_curvature(model, k)
    return added


@inline
def _own(model: Smoothed, slot: int) -> int:
    """A slot's row in `gradients`."""
    return slot - len(model.unknowns) - len(model.tape.forms)


@inline
def rows_with(model: Smoothed, slot: int) -> tuple[Floats, int]:
    """The matrix and the row that hold a slot's gradient, where that is no unit vector."""
    if _own(model, slot) < 0:
        return model.tape.forms, slot - len(model.unknowns)
    return model.gradients, _own(model, slot)


@routine
def add_gradient(model: Smoothed, target: Floats, link: Any, factor: float) -> None:
    """Adds a multiple of an entry's gradient to a vector."""
    factor *= link.scale
    if link.slot == NO_SLOT or factor == 0.0:
        return
    if link.slot < len(model.unknowns):
        target[link.slot] += factor
    else:
        rows, r = rows_with(model, link.slot)
        for i in range(rows.shape[1]):
            target[i] += factor * rows[r, i]


@routine
def _carry_gradient(model: Smoothed, k: int) -> None:
    tape, links = model.tape, model.links
    entry, link, source = tape.entries[k], links[k], _source(model, tape.entries[k])
    if source >= 0:
        link.scale = links[source].scale * (
            tape.addends[entry.a].factor if entry.kind == SUM else link.in_a
        )
    elif link.slot != NO_SLOT:
        row = model.gradients[_own(model, link.slot)]
        fill(row, 0.0)
        if entry.kind >= FIRST_BIVARIATE:
            add_gradient(model, row, links[entry.a], link.in_a)
            add_gradient(model, row, links[entry.b], link.in_b)
            return
        for s in range(entry.a, entry.b):
            addend = tape.addends[s]
            counts = entry.kind == SUM or model.cells[addend.entry].at == model.cells[k].at
            add_gradient(model, row, links[addend.entry], addend.factor * counts)


@routine
def _differentiate_eigenvalue(model: Smoothed, k: int) -> None:
    entry, link, addends = model.tape.entries[k], model.links[k], model.tape.addends
    elements, order = elements_of(addends, entry, model.cells)
    first, count = _own(model, link.slot), 1 + slots_of(entry)
    rows = model.gradients[first : first + count]
    for r in range(count):
        fill(rows[r], 0.0)
    for s in range(entry.a, entry.b):
        if model.links[addends[s].entry].slot != NO_SLOT:
            fill(rows[0], 0.0)
            add_gradient(model, rows[0], model.links[addends[s].entry], 1.0)
            add_element(rows[1:], elements, order, s - entry.a, rows[0])
    stiffness = max(model.cells[k].weight, 0.0) / link.dual if link.dual > 0.0 else 0.0
    finish_elements(rows, model.bends[link.slot :], elements, order, stiffness)


@routine
def _add_curvature(model: Smoothed, k: int) -> None:
    entry, cell, link = model.tape.entries[k], model.cells[k], model.links[k]
    if entry.kind < FIRST_BIVARIATE and entry.kind != COMPOSITE:
        return
    a, bend = model.links[entry.a], cell.weight * cell.stiffness
    if is_kink(entry):  # One that bends down is no help to Newton's method.
        bend = max(bend, 0.0) * (4.0 if entry.kind == ABSOLUTE else 1.0)
        if _source(model, entry) < 0:
            row = model.gradients[_own(model, link.slot + 1)]
            fill(row, 0.0)
            add_gradient(model, row, a, 1.0)
            add_gradient(model, row, model.links[entry.b], -1.0)
            model.bends[link.slot + 1], bend = bend, 0.0
    elif entry.kind != COMPOSITE and entry.kind < FIRST_CURVE:
        b = model.links[entry.b]
        _bend_along(model, b, cell.weight * link.move)
        _cross(model, a, b, cell.weight * cell.score)
    _bend_along(model, a, bend)


@inline
def _bend_along(model: Smoothed, link: Any, bend: float) -> None:
    if link.slot != NO_SLOT:
        model.bends[link.slot] += bend * link.scale * link.scale


@inline
def _cross(model: Smoothed, a: Any, b: Any, bend: float) -> None:
    if a.slot > b.slot:
        a, b = b, a
    if a.slot >= len(model.unknowns):
        rows, r = rows_with(model, a.slot)
        for i in range(rows.shape[1]):
            add_gradient(model, model.crossed[i], b, bend * a.scale * rows[r, i])
    elif a.slot != NO_SLOT:
        add_gradient(model, model.crossed[a.slot], b, bend * a.scale)


@routine
def along(model: Smoothed, link: Any, direction: Floats) -> float:
    """An entry's derivative in a direction."""
    if link.slot < len(model.unknowns):
        return float(0.0 if link.slot == NO_SLOT else link.scale * direction[link.slot])
    (rows, r), total = rows_with(model, link.slot), 0.0
    for i in range(rows.shape[1]):
        total += rows[r, i] * direction[i]
    return float(link.scale * total)


@routine
def aim_duals(model: Smoothed, direction: Floats, smoothing: float) -> None:
    """Leaves in each kink's `move` how its dual changes to meet its sides' ratio, and in its
    `in_a` how that ratio changes along a direction."""
    for k in range(len(model.links)):
        entry, link = model.tape.entries[k], model.links[k]
        if link.width > 0.0:
            lead, epsilon = lead_of(entry, model.cells), smoothing * link.width
            change = along(model, model.links[entry.a], direction)
            change += (
                change if entry.kind == ABSOLUTE else -along(model, model.links[entry.b], direction)
            )
            link.move = lead / math.sqrt(lead * lead + epsilon * epsilon) - link.dual
            link.in_a = 2.0 * model.cells[k].stiffness * change
