"""Totals that the equations conserve, such as a closed population's size."""

from typing import Any, NamedTuple

import numpy as np

from pymal.analysis.drift import Drift, Point
from pymal.analysis.evaluator import Indices
from pymal.analysis.factors import regular
from pymal.analysis.matrices import Mask, Matrix, Sparse, plus_diagonal, require_dense
from pymal.analysis.steady.separate_totals import no_totals, separate_totals
from pymal.parameters.fields import Floats


class Conserved(NamedTuple):
    """Each row of `states` x + `waiting` e is constant, e being the expressions that are delayed.

    `waiting` counts those who are inside a delay and in no state. Total k makes the equation of
    state ``rows[k]`` redundant. For sparse equations the weights are SciPy's CSR arrays.
    """

    rows: Indices
    states: Any
    waiting: Any

    def totals(self, point: Point) -> Floats:
        found: Floats = self.states @ point.state + self.waiting @ point.expressions
        return found

    def imposed(self, point: Point, jacobian: Matrix) -> tuple[Matrix, Floats]:
        """`jacobian` with minus the totals' gradients in `rows`, and the size of each total."""
        if not isinstance(jacobian, Sparse):
            jacobian[self.rows] = -self.gradient(point)
            return jacobian, np.abs(jacobian[self.rows]) @ np.abs(point.state)
        found = jacobian.only(~np.isin(jacobian.rows, self.rows))
        values, sizes = np.abs(jacobian.extended(point.state)), np.zeros(len(self.rows))
        for weights in (self.states, self.waiting @ point.linear.matrix[jacobian.size :]):
            entries = weights.tocoo()
            found = found.with_entries(self.rows[entries.row], entries.col, -entries.data)
            sizes += abs(weights) @ values[: weights.shape[1]]
        return found, sizes

    def gradient(self, point: Point) -> Floats:
        linear, n = point.linear, len(point.state)
        slopes = linear.matrix[n:, :n] + linear.matrix[n:, n:] @ linear.spread(linear.survival)
        gradient: Floats = self.states + self.waiting @ slopes
        return gradient


def conserved(drift: Drift, near: Floats, rows: Indices | None = None) -> Conserved:
    """The sums of states whose rate is zero whatever the state, tried around the state `near`.

    `rows` fixes which equations they replace, so that nearby models can be compared.
    """
    n = drift.size
    sizes = np.abs(near)
    if drift.sparse and _has_none(drift, sizes):
        return Conserved(*no_totals(drift))
    filler = sizes[sizes > 0].min() if sizes.any() else 1.0
    scatter = np.random.default_rng(0).uniform(0.1, 0.9, (2, n))
    points = [drift.at(state) for state in scatter * np.where(sizes > 0, sizes, filler / n)]
    if not drift.sparse:
        return _of_arrays(drift, points, rows)
    from scipy.sparse import csr_array

    if (found := separate_totals(drift, points, rows)) is not None:
        drift.look_ups.require_nobody_waiting(found[2])
        return Conserved(*found)
    what = (
        f"{drift.title} has running totals, which belong in outputs or pm.flow, or conserved "
        "totals that share states. To tell which, this needs a dense matrix"
    )
    require_dense(len(drift.evaluator.variables), what)
    laws = _of_arrays(drift, [p._replace(linear=p.linear.arrays) for p in points], rows)
    return Conserved(laws.rows, csr_array(laws.states), csr_array(laws.waiting))


def _has_none(drift: Drift, sizes: Floats) -> bool:
    """Whether the Jacobian is regular amid much infection, where iterating on it works best."""
    scatter = np.random.default_rng(1).uniform(0.7, 0.9, drift.size)
    state = scatter * np.where(sizes > 0, sizes, sizes.max() or 1.0)
    return regular(drift.at(state).jacobian, drift.gross(state), state)


def _of_arrays(drift: Drift, points: list[Point], rows: Indices | None) -> Conserved:
    n, terms = drift.size, len(drift.transits)
    none = Conserved(np.empty(0, dtype=np.intp), np.empty((0, n)), np.empty((0, terms)))
    columns, gross = [], []
    for point in points:
        columns += [np.asarray(point.jacobian), point.rates[:, None]]
        gross += [np.asarray(drift.gross(point.state)), point.rounding[:, None]]
    samples, size = np.hstack(columns), np.hstack(gross)
    if not np.isfinite(samples).all():
        return none
    by_column = _nonzero(size.max(axis=0))
    by_row = _nonzero((size / by_column).max(axis=1))
    samples = samples / by_column / by_row[:, None]
    # The triangular factor has the same left null space and is far cheaper to decompose.
    square = np.transpose(np.linalg.qr(samples.T, mode="r"))
    count = int((np.linalg.svd(square, compute_uv=False) < 1e-13).sum())
    if not count:
        return none
    from scipy.linalg import qr

    basis = np.linalg.svd(square)[0][:, n - count :].T
    if rows is None or len(rows) != count:
        # An infected state keeps its own equation, which is what rules out the disease-free state.
        preferred = basis * np.where(drift.infected | drift.timed, 1e-6, 1.0)
        rows = qr(preferred, mode="r", pivoting=True)[1][:count].astype(np.intp)
    # The echelon form keeps apart totals of very different sizes, such as people and mosquitoes.
    basis = np.linalg.solve(basis[:, rows], basis)
    weights = np.where(np.abs(basis) > 1e-11, basis, 0.0) / by_row * by_row[rows, None]
    waiting = [_waiting(point, weights) for point in points]
    drift.look_ups.require_nobody_waiting(np.vstack(waiting))
    if drift.timed.any():
        # A stage's equation is no rate, so it adds to a total only by way of those who wait.
        weights = np.where(drift.timed, 0.0, weights)
        laws = [Conserved(rows, weights, each) for each in waiting]
        stages, counted = _held_in_stages(drift.timed, points, laws)
        weights[counted] += stages[counted]
        waiting = [np.where(counted[:, None], 0.0, each) for each in waiting]
    if not np.allclose(waiting[0], waiting[1], rtol=1e-8, atol=0):
        return none
    return Conserved(rows, weights, waiting[0])


def _held_in_stages(timed: Mask, points: list[Point], laws: list[Conserved]) -> tuple[Floats, Mask]:
    """Weights of the stages that hold each total's waiting, and the totals for which some do."""
    contents = np.hstack(
        [np.asarray(plus_diagonal(p.jacobian, 1.0))[timed] * p.state for p in points]
    )
    pairs = zip(laws, points, strict=True)
    waiting = np.hstack([(law.gradient(p) - law.states) * p.state for law, p in pairs])
    sizes = _nonzero(np.abs(contents).max(axis=1))
    shares = np.linalg.lstsq(contents.T / sizes, waiting.T, rcond=None)[0].T
    shares[np.abs(shares) < 1e-10 * np.abs(shares).max(axis=1, keepdims=True)] = 0.0
    stages = np.zeros((len(waiting), len(timed)))
    stages[:, timed] = shares / sizes
    left = np.abs(waiting - stages[:, timed] @ contents).max(axis=1)
    return stages, left <= 1e-10 * np.abs(waiting).max(axis=1)


def _waiting(point: Point, weights: Floats) -> Floats:
    """Weights of the expressions: the total's rate holds c (d - survival e), of which c E[T] e."""
    linear, n = point.linear, len(point.state)
    nested = np.eye(len(linear.transits)) - linear.survival[:, None] * linear.matrix[n:, n:]
    uses = np.linalg.solve(nested.T, linear.matrix[:n, n:].T).T
    net = weights @ uses
    net[np.abs(net) < 1e-10 * (np.abs(weights) @ np.abs(uses))] = 0.0
    found: Floats = -net * linear.transforms(0.0, 1)
    return found


def _nonzero(sizes: Floats) -> Floats:
    return np.where(sizes > 0, sizes, 1.0)
