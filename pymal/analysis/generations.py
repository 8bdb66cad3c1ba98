"""The next-generation matrix of a linear system, and the length of its cycle."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymal.analysis.dominant import perron_root, rightmost_eigenvalue
from pymal.analysis.drift import Drift
from pymal.analysis.evaluator import Indices
from pymal.analysis.factors import Factors
from pymal.analysis.linear import Linear, Mask, classes, reached
from pymal.analysis.marks import require_marks
from pymal.analysis.matrices import Matrix, Sparse, among, plus_diagonal, require_dense
from pymal.analysis.steady.small_outbreak import rightmost_root
from pymal.analysis.steady.uninfected import ASK, Uninfected, outbreak
from pymal.analysis.steps import Steps
from pymal.caching import kept_by_arguments
from pymal.errors import AnalysisError
from pymal.language.system import System
from pymal.language.values import number
from pymal.parameters.fields import Floats


class Generations(NamedTuple):
    """R0 per generation, who can infect whom, and the next-generation matrix if it was formed."""

    radius: float
    links: Mask | Steps
    matrix: Floats | None = None


def generations(drift: Drift, linear: Linear) -> Generations:
    """Of the equations of the infected states. A large matrix is formed only as a last resort."""
    if linear.sparse:
        _require_matched(drift, linear)
        if (found := _of_positive(drift, linear)) is not None:
            return found
        what = (
            f"Some infected states of {drift.title} lower each other's rates, so R0 needs a matrix"
        )
        require_dense(linear.matrix.shape[0], what)
    matrix = generation_matrix(drift, linear)
    return Generations(spectral_radius(matrix), matrix != 0, matrix)


def _of_positive(drift: Drift, linear: Linear) -> Generations | None:
    """From sparse F and V. None unless their signs show that F V^-1 has no negative entry."""
    new, loss = map(_expanded, linear.without_differences().split())
    infectious = np.zeros(loss.width, dtype=bool)
    infectious[: loss.size] = abs(new).T @ np.ones(new.size) > 0
    active = reached(loss.whole.T, infectious)[: loss.size]
    if not active.any():
        return Generations(0.0, np.zeros((0, 0), dtype=bool))
    if (new.lowered(diagonal=True)[: new.size] & ~active & ~linear.timed).any():
        # A tally may lose a marked flow, as long as that arrives elsewhere.
        ones = np.ones(new.size)
        if (new.T @ ones < -1e-12 * (abs(new).T @ ones)).any():
            return None
    new, moves = _expanded(among(new, active)), _expanded(among(-loss, active))
    if moves.lowered().any() or new.lowered(diagonal=True).any():
        return None
    try:
        least = 1e-14 * np.abs(moves.diagonal()).max()
        stays = Factors(plus_diagonal(-moves, -least), m_matrix=True).solve(np.ones(moves.size))
    except np.linalg.LinAlgError:
        raise endless(drift) from None
    if not (stays > 0).all():
        raise endless(drift)
    steps = Steps.of(new, moves, np.flatnonzero(active))
    try:
        return Generations(_radius(steps) if steps.new.any() else 0.0, steps)
    except (OverflowError, np.linalg.LinAlgError):
        return None


def _expanded(matrix: Matrix) -> Sparse:
    assert isinstance(matrix, Sparse)
    return matrix.expanded


def _radius(steps: Steps) -> float:
    """Of F V^-1, among the states in which infections arrive."""
    whole, inner = steps.entries, steps.entries.rows >= steps.entries.size
    new = whole.only(steps.new | inner)
    arrives = new @ np.ones(whole.size) > 0

    def spread(vector: Floats) -> Floats:
        found = np.zeros(whole.size)
        found[arrives] = vector
        return found

    def factors(of_loss: float, of_new: float) -> Factors:
        scales = np.where(inner, 1.0, np.where(steps.new, -of_new, -of_loss))
        scaled = replace(whole, values=whole.values * scales)
        return Factors(scaled.only(scales != 0), m_matrix=True)

    def resolvent(shift: float) -> Callable[[Floats], Floats]:
        solve = factors(shift, 1.0).solve
        # This is V times the solution, in a form in which nothing cancels.
        return lambda vector: (vector + (new @ solve(spread(vector)))[arrives]) / shift

    if not arrives.any():
        return 0.0
    return perron_root(resolvent, (new @ factors(1.0, 0.0).solve(1.0 * arrives))[arrives])


def _require_matched(drift: Drift, linear: Linear) -> None:
    if not drift.stage_mismatch():
        return
    # A stage that leads to no infection plays no part, and may have no exit.
    marked = np.bincount(linear.marked.nonzero()[1], minlength=linear.matrix.shape[0]) > 0
    infectious = np.zeros(drift.size, dtype=bool)
    infectious[drift.infected] = reached((linear.matrix != 0).T, marked)[: linear.size]
    if mismatch := drift.stage_mismatch(infectious):
        raise AnalysisError(f"{drift.title} has no R0: {mismatch}")


def generation_matrix(drift: Drift, linear: Linear) -> Floats:
    """F V^-1, checked to count infections."""
    linear = linear.arrays
    new, loss = map(np.asarray, linear.split())
    infected = np.flatnonzero(drift.infected)
    _require_matched(drift, linear)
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
    gross = np.asarray(replace(linear.absolute, marked=np.abs(linear.marked)).split()[0])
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


def steady_generations(found: Uninfected, *, dense: bool = False) -> Generations:
    """At a disease-free equilibrium. With `dense`, the matrix is formed."""
    drift = found.drift
    require_marks(drift)
    linear = outbreak(found)
    result = generations(drift, linear.arrays if dense else linear)
    parts = [linear.decoupled()] if linear.sparse else linear.blocks()
    if not all(part.cooperative for part in parts):
        _require_agreement(found, linear, result.radius)
    empty = ~drift.infected & (found.state == 0)
    if not found.given and empty.any() and not result.radius:
        filled = drift.linearised(found.state + empty, outbreak=True)
        new, loss = filled.among(np.flatnonzero(drift.infected)).split()
        if Steps.of(new, -loss).new.any():
            raise nobody_to_infect(drift, empty)
    return result


def _require_agreement(found: Uninfected, linear: Linear, r0: float) -> None:
    """Only where no infected state lowers another's rate does R0 > 1 have to mean growth."""
    root = rightmost_root(found, linear)
    if abs(r0 - 1) > 1e-6 and (r0 > 1) != (root.real > 0):
        drift, n = found.drift, linear.size
        rows, columns = (linear.matrix < 0).nonzero()
        lowered = np.unique(rows[(rows != columns) & (rows < n)])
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


def cycle_length(drift: Drift, links: Mask | Steps) -> int:
    """The generations from person to person: the period of the next-generation matrix."""
    if isinstance(links, Steps):
        length = links.period(_owners(drift.system))
    else:
        length = _period_of_matrix(drift.system, links) or None
    if length is None:
        raise AnalysisError(
            f"per='cycle' is ambiguous for {drift.title}: infection returns by routes of different "
            "lengths, such as directly and through a vector. Use per='generation'."
        )
    return length


def _owners(system: System) -> Indices:
    """The named state of which each infected state is a group."""
    counts = [len(variable.indices) for variable in system.states.values()]
    return np.repeat(np.arange(len(counts)), counts)[sorted(system.infected)]


@kept_by_arguments(2, lambda links: np.packbits(links).tobytes())
def _period_of_matrix(system: System, links: Mask) -> int:
    """0 if there is none. A sweep asks for the same links again and again."""
    return Steps.of(1.0 * links, np.zeros(links.shape)).period(_owners(system)) or 0
