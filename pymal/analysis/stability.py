"""The stability of an equilibrium."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymal.analysis.drift import Drift, Point, as_state, drift_for
from pymal.analysis.linear import Complexes, Linear
from pymal.analysis.matrices import Matrix, Sparse
from pymal.analysis.motion import in_motion, on_a_cycle
from pymal.analysis.progress import showing
from pymal.analysis.roots.counting import TooManyRootsError
from pymal.analysis.roots.search import Roots, leading_roots, roots_beyond
from pymal.analysis.steady.conservation import conserved
from pymal.analysis.steady.invasion import balance_near
from pymal.analysis.steady.solving import equilibrium_near
from pymal.language.model import Model
from pymal.language.tracing import check_model
from pymal.parameters import as_number
from pymal.parameters.fields import Floats
from pymal.results.base import Labelled, Provenance, Result


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Stability(Result):
    """The characteristic roots of an equilibrium.

    Attributes
    ----------
    stable
        Whether every root, those of conserved totals aside, has a negative real part. It does not
        depend on `bound`.
    roots
        Every root with a real part of at least `bound`: complex, rightmost first, and repeated by
        multiplicity.
    bound
        See `roots`. Without delays it is -inf by default, unless the model is large.
    conserved
        The number of totals that the equations conserve. Each puts a root at 0.
    unproved
        Empty if the argument principle confirmed the number of `roots`. For a model too large for
        that, it says what rests on the search alone.
    """

    stable: bool
    roots: Complexes
    bound: float
    conserved: int
    unproved: str = ""

    def _labelled(self) -> Labelled:
        parts = {"real": (("root",), self.roots.real), "imag": (("root",), self.roots.imag)}
        return Labelled(parts, {"root": (("root",), np.arange(len(self.roots)))})

    def __repr__(self) -> str:
        first = f", the rightmost {self.roots[0]:.6g}" if len(self.roots) else ""
        totals = f"; {self.conserved} at 0 from conserved totals" if self.conserved else ""
        count = f"{len(self.roots)} root{'' if len(self.roots) == 1 else 's'}"
        where = f" right of {self.bound:.4g}" if self.bound > -np.inf else ""
        verdict = "stable" if self.stable else "not stable"
        doubt = f"; not proved: {self.unproved}" if self.unproved else ""
        return f"Stability({verdict}: {count}{where}{first}{totals}{doubt})"


class Spectrum(NamedTuple):
    """The `roots` right of `bound`. `deciding` leaves out those of conserved totals.

    The bound is negative, unless some roots are unstable.
    """

    linear: Linear
    roots: Complexes
    bound: float
    deciding: Complexes
    rounding: float
    proved: bool

    @property
    def stable(self) -> bool:
        return bool((self.deciding.real < -self.rounding).all())

    @property
    def unstable(self) -> int:
        return int((self.deciding.real > self.rounding).sum())


def spectrum(
    drift: Drift, state: Floats, search: Callable[[Linear, list[float]], Roots]
) -> Spectrum:
    """`search` is given the equations, and the roots of theirs that it must leave out."""
    drift = drift.written
    motion = in_motion(drift, state)
    linear, surplus = motion.drift.linearised(motion.state), list(motion.surplus.values())
    try:
        roots, bound, proved = search(linear, [] if motion.plain else surplus)
    except TooManyRootsError as error:
        if linear.timed.any():
            error.args = (
                f"{drift.title}: {on_a_cycle(drift.system)}, which may have "
                f"roots without end if all are fixed: a wait with some spread has few. {error}",
            )
        raise
    fastest = _fastest(motion.drift.gross(motion.state))
    neutral = np.zeros(len(roots), dtype=bool)
    if (np.abs(roots) <= 1e-7 * fastest).any():
        totals = len(conserved(drift, state).rows) + (surplus.count(0.0) if motion.plain else 0)
        neutral[np.argsort(np.abs(roots))[:totals]] = True
        roots[neutral] = 0.0
        order = np.lexsort((-roots.imag, -roots.real))
        roots, neutral = roots[order], neutral[order]
    return Spectrum(linear, roots, bound, roots[~neutral], 4e-15 * fastest, proved)


def _fastest(gross: Matrix) -> float:
    """The largest rate of a state on its own, or of an exchange between two."""
    if isinstance(gross, Sparse):
        direct = gross.expanded.whole[: gross.size, : gross.size]
        return float(max(np.sqrt(direct.multiply(direct.T).max()), gross.diagonal().max()))
    return float(np.sqrt((gross * gross.T).max()))


def nearest_bound(linear: Linear) -> float:
    """A bound just left of the imaginary axis: all that a verdict needs."""
    if linear.lag:
        return max(-1e-3 / linear.lag, linear.edge / 2)
    fastest = np.abs(linear.matrix.diagonal()).max() if linear.sparse else 0.0
    return -1e-5 * float(fastest) if fastest else -np.inf


def stability(
    model: Model,
    state: Mapping[str, Any] | Callable[[Any], Mapping[str, Any] | None] | None,
    *,
    bound: float | None = None,
    progress: bool = False,
) -> Stability:
    """The characteristic roots at an equilibrium, and whether it is stable. Noise is left out.

    Parameters
    ----------
    model
        Any model that does not depend on time.
    state
        An equilibrium, or a function such as `endemic` that gives one. Values rounded to a few
        digits are refined first.
    bound
        Every root with at least this real part is returned, and their number is checked by the
        argument principle. By default it is about -3 over the longest mean delay, and further left
        if no root lies there. For a large model it is just behind the first few roots.
    progress
        Show that the search is at work.
    """
    check_model(model)
    with showing(progress, "stability"):
        found, bound = _searched(*_equilibrium(model, state), bound)
    missing = "that no root is missing" + (", nor so that it is stable" if found.stable else "")
    return Stability(
        provenance=Provenance.of(model),
        stable=found.stable,
        roots=found.roots[found.roots.real >= bound],
        bound=float(bound),
        conserved=len(found.roots) - len(found.deciding),
        unproved="" if found.proved else missing,
    )


def _equilibrium(model: Model, state: Any) -> tuple[Drift, Point]:
    named = as_state(model, state, "state")
    drift = drift_for(model, named).written
    drift.require_constant()
    point = drift.at(drift.flat(named, "state"))
    if point.imbalance.max() > 1e-14:
        refined = equilibrium_near(balance_near(drift, point.state), point.state)
        if refined is not None and np.allclose(point.state, refined, rtol=1e-2, atol=0):
            point = drift.at(refined)
        drift.require_rest(point, "state", "pm.equilibria finds one from a guess.", 1e-10)
    return drift, point


def _searched(drift: Drift, point: Point, bound: float | None) -> tuple[Spectrum, float]:
    """Roots enough for both the verdict and the `bound`, and that bound or the default."""
    if bound is None:
        found = spectrum(drift, point.state, leading_roots)
        return found, found.bound
    bound = as_number("bound", bound)
    if drift.sparse and bound > 0:
        # There may be thousands of unstable roots, and one is enough for the verdict.
        found = spectrum(
            drift, point.state, lambda linear, known: roots_beyond(linear, bound, known)
        )
        return found if found.unstable else spectrum(drift, point.state, leading_roots), bound

    def search(linear: Linear, known: list[float]) -> Roots:
        return roots_beyond(linear, min(bound, nearest_bound(linear)), known)

    return spectrum(drift, point.state, search), bound
