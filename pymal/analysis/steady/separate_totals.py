"""The conserved totals of sparse equations, where no state counts in two of them.

There may be one for each patch, so they are all read off a few random sums of them.
"""

from typing import Any

import numpy as np

from pymal.analysis.drift import Drift, Point
from pymal.analysis.factors import Factors, regular
from pymal.analysis.matrices import (
    Indices,
    Mask,
    Sparse,
    as_sparse,
    finite,
    plus_diagonal,
    without_noise,
)
from pymal.parameters.fields import Floats


def no_totals(drift: Drift) -> tuple[Indices, Any, Any]:
    from scipy.sparse import csr_array

    return (
        np.empty(0, dtype=np.intp),
        csr_array((0, drift.size)),
        csr_array((0, len(drift.transits))),
    )


def separate_totals(
    drift: Drift, points: list[Point], rows: Indices | None
) -> tuple[Indices, Any, Any] | None:
    """The fields of `Conserved`, from two random `points`. None if the totals are not separate."""
    from scipy.sparse import csr_array

    n, first, none = drift.size, points[0], no_totals(drift)
    jacobians = [as_sparse(point.jacobian) for point in points]
    if not all(finite(point.rates) for point in points) or not all(map(finite, jacobians)):
        return none
    gross = as_sparse(drift.gross(first.state))
    if regular(jacobians[0], gross, first.state):
        return none
    if (sums := _random_sums(jacobians[0], gross, first.state)) is None:
        return None
    members = np.flatnonzero(np.abs(sums[0]) > 1e-9 * np.abs(sums[0]).max())
    label = np.full(n, -1)
    label[members] = _groups(sums[1:, members] / sums[0, members])
    count = label.max() + 1
    if rows is None or not np.array_equal(np.sort(label[rows]), np.arange(count)):
        # An infected state keeps its own equation, which is what rules out the disease-free state.
        merit = np.abs(sums[0]) * (gross @ first.state)
        order = np.lexsort((-merit, drift.infected | drift.timed, label))[n - len(members) :]
        rows = np.sort(order[np.diff(label[order], prepend=-1) > 0])
    total = np.argsort(label[rows])[label[members]]
    weights = csr_array((sums[0, members] / sums[0, rows[total]], (total, members)), (count, n))
    for point, jacobian in zip(points, jacobians, strict=True):
        probe = point.state * np.random.default_rng(0).uniform(0.5, 1, n)
        sizes = drift.gross(point.state) @ probe
        for change, size in ((point.rates, point.rounding), (jacobian @ probe, sizes)):
            if not (np.abs(weights @ change) <= 1e-12 * (abs(weights) @ size)).all():
                return None
    waiting = [_waiting(point, weights) for point in points]
    if drift.timed.any():
        # A stage's equation is no rate, so it adds to a total only by way of those who wait.
        stages, counted = _held_in_stages(drift.timed, points, waiting)
        weights = csr_array(weights.multiply(~drift.timed) + stages.multiply(counted[:, None]))
        waiting = [csr_array(each.multiply(~counted[:, None])) for each in waiting]
    if without_noise(waiting[0] - waiting[1], abs(waiting[1]), 1e-8).nnz:
        return none
    return rows, weights, waiting[0]


def _random_sums(jacobian: Sparse, gross: Sparse, state: Floats) -> Floats | None:
    """Three random vectors of the left null space, by inverse iteration."""
    own, fed = gross.diagonal(), gross @ state / state
    shift = 1e-13 * np.where(own > 0, own, np.where(fed > 0, fed, 1.0))
    sums = np.random.default_rng(0).uniform(1, 2, (3, jacobian.size))
    try:
        factors = Factors(plus_diagonal(jacobian, -shift), state)
        for _ in range(3):
            sums = np.array([factors.solve(-shift * each, transposed=True) for each in sums])
    except np.linalg.LinAlgError:
        return None
    return sums if finite(sums) and sums.any() else None


def _groups(keys: Floats) -> Indices:
    """A label for each column, the same for those that are equal but for rounding."""
    label = np.zeros(keys.shape[1], dtype=np.intp)
    for key in keys:
        order = np.lexsort((key, label))
        apart = np.abs(np.diff(key[order])) > 1e-8 * np.abs(key[order][1:])
        label[order] = np.r_[0, np.cumsum(apart | (np.diff(label[order]) > 0))]
    return label


def _waiting(point: Point, weights: Any) -> Any:
    """Weights of the expressions: the total's rate holds c (d - survival e), of which c E[T] e."""
    linear, n = point.linear, len(point.state)
    uses = linear.matrix[:n, n:]
    nested = linear.matrix[n:, n:].multiply(linear.survival[:, None]).tocsr()
    gross = abs(weights) @ abs(uses)
    net = step = without_noise(weights @ uses, gross, 1e-10)
    while step.nnz:
        sizes = abs(step) @ abs(nested)
        step = without_noise(step @ nested, sizes, 1e-10)
        net, gross = net + step, gross + sizes
    found = without_noise(net, gross, 1e-10).multiply(-linear.transforms(0.0, 1)).tocsr()
    found.eliminate_zeros()
    return found


def _held_in_stages(timed: Mask, points: list[Point], waiting: list[Any]) -> tuple[Any, Mask]:
    """Weights of the stages that hold each total's waiting, and the totals for which some do."""
    from scipy.sparse import csr_array, hstack
    from scipy.sparse.linalg import lsqr

    count, stages = waiting[0].shape[0], np.flatnonzero(timed)
    slopes = [_slopes(stages, *pair) for pair in zip(points, waiting, strict=True)]
    contents, wanted = (csr_array(hstack(side)) for side in zip(*slopes, strict=True))
    # A stage can be part of a total's waiting only if that depends on all that the stage does.
    shared = np.bincount(contents.indices, minlength=contents.shape[1]) > 8 * len(timed) ** 0.5
    reads = csr_array(1.0 * (contents.multiply(~shared) != 0))
    common = (1.0 * (wanted != 0) @ reads.T).tocoo()
    inside = common.data == np.diff(reads.indptr)[common.col]
    total, stage = common.row[inside].astype(np.intp), common.col[inside]
    shares = np.zeros(len(total))
    if len(total):
        # One equation for each entry of `wanted`, divided by that entry.
        parts, entries = contents[stage].tocoo(), wanted.tocoo()
        keys = entries.row.astype(np.intp) * wanted.shape[1] + entries.col
        order = np.argsort(keys)
        sought = total[parts.row] * wanted.shape[1] + parts.col
        at = order[np.minimum(np.searchsorted(keys[order], sought), len(keys) - 1)]
        values = np.where(keys[at] == sought, parts.data / entries.data[at], 0.0)
        sizes = np.sqrt(np.bincount(parts.row, values**2))
        design = csr_array((values / sizes[parts.row], (at, parts.row)), (len(keys), len(total)))
        shares = lsqr(design, np.ones(len(keys)), atol=0, btol=0, iter_lim=300)[0]
        shares = np.where(np.abs(shares) < 1e-10, 0.0, shares) / sizes
    held = csr_array((shares, (total, stage)), (count, len(stages)))
    left = without_noise(wanted - held @ contents, abs(wanted) + abs(held) @ abs(contents), 1e-10)
    return csr_array((shares, (total, stages[stage])), (count, len(timed))), np.diff(
        left.indptr
    ) == 0


def _slopes(stages: Indices, point: Point, waiting: Any) -> tuple[Any, Any]:
    """The gradients of the stages' contents and of the totals' waiting, over the same columns."""
    n, count = len(point.state), waiting.shape[0]
    whole = plus_diagonal(as_sparse(point.jacobian), 1.0)
    whole = whole.only(np.isin(whole.rows, stages) | (whole.rows >= n))
    # The totals become further states, so that one expansion serves both.
    rows, columns = (i + count * (i >= n) for i in (whole.rows, whole.columns))
    entries = (waiting @ point.linear.matrix[n:]).tocoo()
    both = Sparse(rows, columns, whole.values, n + count, whole.width + count).with_entries(
        n + entries.row, entries.col + count * (entries.col >= n), entries.data
    )
    expanded = both.expanded.whole
    return expanded[stages], expanded[n : n + count]
