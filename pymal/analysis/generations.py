"""The next-generation matrix of a linear system, and the length of its cycle."""

from dataclasses import replace

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.evaluator import Indices
from pymal.analysis.linear import Linear, Mask, classes, reached, rightmost_eigenvalue
from pymal.analysis.marks import require_marks
from pymal.analysis.steady.small_outbreak import rightmost_root
from pymal.analysis.steady.uninfected import ASK, Uninfected, outbreak
from pymal.errors import AnalysisError
from pymal.language.values import number
from pymal.parameters.fields import Floats


def split(linear: Linear) -> tuple[Floats, Floats]:
    """F and V: new infections, and minus all else. Whatever passes a mark counts once, in F."""
    n, survival = linear.size, linear.survival
    plain = replace(linear, matrix=linear.matrix - linear.marked)
    direct = linear.marked[:, :n] + linear.marked[:, n:] @ linear.spread(survival)
    new = direct[:n] + plain.matrix[:n, n:] @ plain.spread(survival, direct[n:])
    return new, -plain.jacobian(survival)


def generation_matrix(drift: Drift, linear: Linear) -> Floats:
    """F V^-1, checked to count infections."""
    new, loss = split(linear)
    infected = np.flatnonzero(drift.infected)
    # A stage that leads to no infection plays no part, and may have no exit.
    links = linear.matrix != 0
    infectious = np.zeros(drift.size, dtype=bool)
    infectious[infected] = reached(links.T, np.count_nonzero(linear.marked, axis=0) > 0)[
        : linear.size
    ]
    if mismatch := drift.stage_mismatch(infectious):
        raise AnalysisError(f"{drift.title} has no R0: {mismatch}")
    active = np.flatnonzero(reached(loss.T != 0, np.count_nonzero(new, axis=0) > 0))
    matrix = np.zeros_like(new)
    if not len(active):
        return matrix
    loss = loss[np.ix_(active, active)]
    if rightmost_eigenvalue(-loss) >= -1e-14 * np.abs(loss.diagonal()).max():
        raise endless(drift)
    stay = np.linalg.inv(loss)
    stay[~_paths(loss != 0)] = 0.0
    matrix[:, active] = new[:, active] @ stay
    gross = split(replace(linear.absolute, marked=np.abs(linear.marked)))[0]
    noise = 1e-12 * np.abs(gross[:, active]) @ np.abs(stay)
    matrix[:, active] *= np.abs(matrix[:, active]) > noise
    # A stage that only tallies those inside a delay may lose a marked flow that arrives elsewhere.
    idle = ~np.isin(np.arange(len(matrix)), active)
    arrives = matrix.sum(axis=0) >= -1e-12 * np.abs(matrix).sum(axis=0)
    matrix[(matrix < 0) & np.outer(idle, arrives)] = 0.0
    # The infectious may be written as a difference of stages: all infected, less the incubating.
    if (negative := (matrix < 0) & ~linear.timed).any():
        row, column = infected[np.argwhere(negative)[0]]
        raise AnalysisError(
            f"{drift.title}: one infection in {drift.names([column])} causes a negative number in "
            f"{drift.names([row])}, which a term marked pm.infection drains. Mark only the flows "
            "by which the uninfected become infected, not progression or recovery."
        )
    return matrix


def endless(drift: Drift) -> AnalysisError:
    return AnalysisError(
        f"{drift.title} has no finite R0: its infected states do not die out even without the "
        "terms marked pm.infection. Check that every infection is marked and that each ends."
    )


def _paths(links: Mask) -> Mask:
    """Which entries of an inverse can differ from 0."""
    found = links | np.eye(len(links), dtype=bool)
    while True:
        weights = found.astype(np.float32)
        longer: Mask = weights @ weights > 0
        if (longer == found).all():
            return longer
        found = longer


def steady_matrix(found: Uninfected) -> Floats:
    """The next-generation matrix at a disease-free equilibrium."""
    drift = found.drift
    require_marks(drift)
    linear = outbreak(found)
    matrix = generation_matrix(drift, linear)
    if not all(block.cooperative for block in linear.blocks()):
        _require_agreement(found, linear, spectral_radius(matrix))
    empty = ~drift.infected & (found.state == 0)
    if not found.given and empty.any() and not cycles(matrix != 0):
        filled = drift.linearised(found.state + empty, outbreak=True).among(
            np.flatnonzero(drift.infected)
        )
        new, loss = split(filled)
        if cycles((new != 0) @ _paths(loss != 0)):
            raise nobody_to_infect(drift, empty)
    return matrix


def _require_agreement(found: Uninfected, linear: Linear, r0: float) -> None:
    """Only where no infected state lowers another's rate does R0 > 1 have to mean growth."""
    root = rightmost_root(found, linear)
    if abs(r0 - 1) > 1e-6 and (r0 > 1) != (root.real > 0):
        drift, n = found.drift, linear.size
        lowered = (linear.matrix - np.diag(linear.matrix.diagonal()) < 0)[:n].any(axis=1)
        names = drift.names(np.flatnonzero(drift.infected)[lowered]) or "a delayed term"
        fate = "grows" if root.real > 0 else "dies out"
        raise AnalysisError(
            f"{drift.title} has no R0: its marks give {r0:.6g}, but a small infection {fate}, at "
            f"the rate {abs(root.real):.6g}, as another term is subtracted from {names}. If that "
            "is the end of a stage, it must be the stage's inflow, delayed, with all of the "
            "stage's other losses as its mortality."
        )


def by_arrivals(drift: Drift, matrix: Floats) -> Floats:
    """The next-generation matrix in terms of those who enter each stage, not of its content.

    A stage that infects nobody gets only those who die in it. The rest count where they arrive.
    """
    matrix = matrix.copy()
    for row, index in enumerate(np.flatnonzero(drift.infected).tolist()):
        if (stage := drift.stages.get(index)) is None:
            continue
        if matrix[:, row].any():
            stay = stage.mean_stay(drift.model, drift.size) or 1.0
            matrix[row] /= stay
            matrix[:, row] *= stay
        else:
            matrix[row] *= number(drift.model, stage.loss)
    return matrix


def nobody_to_infect(drift: Drift, empty: Mask) -> AnalysisError:
    return AnalysisError(
        f"The only disease-free state found for {drift.title} has "
        f"{drift.names(np.flatnonzero(empty))} = 0, with nobody to infect. {ASK}"
    )


def cycles(links: Mask) -> list[Indices]:
    """The classes of states within which infection can go round."""
    return [part for part in classes(links) if links[np.ix_(part, part)].any()]


def spectral_radius(matrix: Floats) -> float:
    """Of a next-generation matrix. Class by class, since a repeated root loses digits."""
    parts = cycles(matrix != 0)
    return max((rightmost_eigenvalue(matrix[np.ix_(p, p)]) for p in parts), default=0.0)


def cycle_length(drift: Drift, links: Mask) -> int:
    """The generations from person to person: the period of the next-generation matrix."""
    layout = drift.system.states.values()
    owner = np.repeat(np.arange(len(layout)), [len(v.indices) for v in layout])[drift.infected]
    lengths = set()
    for part in cycles(links):
        inner = links[np.ix_(part, part)]
        length = _period(inner)
        # Groups of one state are alike, so it is the states that must all return on time.
        member = owner[part, None] == np.unique(owner[part])
        returns = np.linalg.matrix_power(1.0 * (member.T @ inner @ member), length).diagonal()
        lengths.add(length if returns.all() else 0)
    if 0 in lengths or len(lengths) > 1:
        raise AnalysisError(
            f"per='cycle' is ambiguous for {drift.title}: infection returns by routes of different "
            "lengths, such as directly and through a vector. Use per='generation'."
        )
    return lengths.pop() if lengths else 1


def _period(links: Mask) -> int:
    depth = np.full(len(links), -1)
    fresh = np.arange(len(links)) == 0
    while fresh.any():
        depth[fresh] = depth.max() + 1
        fresh = links[:, fresh].any(axis=1) & (depth < 0)
    heads, tails = np.nonzero(links)
    return int(np.gcd.reduce(depth[tails] + 1 - depth[heads]))
