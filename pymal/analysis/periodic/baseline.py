"""The disease-free state of a model that depends on time: constant, or else periodic."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.linear import Mask, components, into, reached, rightmost_eigenvalue
from pymal.analysis.matrices import alike, among, finite
from pymal.analysis.periodic.cyclic import Cyclic, Sampled
from pymal.analysis.periodic.inverses import inverse
from pymal.analysis.periodic.mesh import require_room
from pymal.analysis.periodic.timed import Seasonal, Wait, varied_terms
from pymal.analysis.progress import advance
from pymal.analysis.steady.solving import Balance
from pymal.analysis.steady.uninfected import ASK, solved, stated_state
from pymal.errors import AnalysisError
from pymal.parameters.fields import Floats


def constant_state(drift: Drift, named: Mapping[str, Any] | None, times: Floats) -> Floats | None:
    """A disease-free state that is at rest at all of `times`, if there is one."""
    if named is not None:
        state = stated_state(drift, named, times[0])
        if _rests(drift, state, times):
            return state
    drift.require_infected()
    steady = drift.traced if isinstance(drift, Seasonal) else drift
    for time in times[:: len(times) // 3 + 1]:
        # A forcing that is 0 for a season can leave the state open at one time, not at another.
        with suppress(AnalysisError):
            state = solved(Balance(steady.frozen(time), ~drift.infected))
            resting = _rests(drift, state, times)
            return state if resting and not _can_return(drift, state, times) else None
    return None


def _rests(drift: Drift, state: Floats, times: Floats) -> bool:
    # For a large model it pays to try a few of the times first.
    trials = [times[:: len(times) // 4 + 1], times] if drift.sparse else [times]
    return not any(restless(drift, state, some).any() for some in trials)


def _can_return(drift: Drift, state: Floats, times: Floats) -> bool:
    """Whether an uninfected state that is 0, such as mosquitoes in winter, grows at some time."""
    empty = ~drift.infected & (state == 0)
    if not empty.any():
        return False
    if _breeds_through_a_wait(drift, empty):
        return True
    last = None
    for time in times[:: len(times) // 48 + 1]:
        matrix = among(drift.frozen(time).at(state).jacobian, empty)
        if last is None or not alike(matrix, last):
            if not (finite(matrix) and rightmost_eigenvalue(matrix) <= 0):
                return True
            last = matrix
    return False


def _breeds_through_a_wait(drift: Drift, states: Mask) -> bool:
    """Whether a loop among `states` has a wait that varies, which no single time can judge."""
    from scipy import sparse

    varied, pattern = varied_terms(drift), drift.evaluator.pattern
    waits = [drift.size + k for k, term in enumerate(drift.evaluator.delayed) if term in varied]
    if not waits:
        return False
    allowed = np.r_[states, np.ones(len(drift.evaluator.delayed), dtype=bool)]
    entries = allowed[pattern.rows], (pattern.rows, pattern.columns)
    label = components(sparse.csr_array(entries, (len(allowed),) * 2) != 0)[1]
    return bool((np.bincount(label)[label[waits]] > 1).any())


def restless(drift: Drift, state: Floats, times: Floats) -> Mask:
    """The states whose rate is not 0 at some time, if the states have always been `state`."""
    frozen, evaluator = drift.frozen(times[0]), drift.evaluator
    varied = varied_terms(drift)
    changing = np.array(
        [bool(t.mortality.depends) or isinstance(varied.get(t), Wait) for t in evaluator.delayed]
    )
    first = frozen.values(state)[evaluator.rows[drift.size :]]

    def delayed(terms: slice, expressions: Floats) -> Floats:
        # The value of a term that varies is not known here, so it must not matter.
        varies = ~np.isclose(expressions, first[terms, None], rtol=1e-12, atol=0).all(axis=1)
        factors = frozen.survival[terms] * np.where(varies | changing[terms], 1.618, 1.0)
        return factors[:, None] * expressions

    found = np.zeros(drift.size, dtype=bool)
    for part in np.array_split(
        times, min(len(times), len(times) * len(evaluator.nodes) // 2**21 + 1)
    ):
        values = drift.values_over(part, state[:, None], delayed)
        rounding = evaluator.rounding(values, evaluator.slopes(values, frozen.survival[:, None]))
        resting = np.abs(values[evaluator.rows]) <= 1e-10 * rounding
        found |= ~resting[: drift.size].all(axis=1)
    return found


def first_guess(drift: Drift, named: Mapping[str, Any] | None, times: Floats) -> Floats:
    """The mean over `times` of what the model states, or else a good season's steady state."""
    if named is not None:
        with suppress(ValueError):
            states = [stated_state(drift, named, time) for time in times]
            return np.where(np.ptp(states, axis=0) == 0, states[0], np.mean(states, axis=0))
    sizes = np.zeros(drift.size)
    for time in times[:: len(times) // 4 + 1]:
        with suppress(AnalysisError):
            sizes = np.maximum(sizes, solved(Balance(drift.frozen(time), ~drift.infected)))
    if drift.sparse and sizes.any() and not _can_return(drift, sizes, times):
        return sizes
    return np.where(drift.infected | (sizes > 0), sizes, 1.0)


def driven(drift: Drift, start: Floats, times: Floats, given: bool) -> Mask:
    """The uninfected states to be solved for: of a large model, those that seem to move."""
    free = ~drift.infected
    if varied_terms(drift) or (drift.timed & free).any():
        return free
    # Only a solution shows that states which were neither given nor solved for are isolated.
    if not drift.sparse or not (given or (start[free] != 1).any()):
        return free
    found = restless(drift, start, times)
    if not found.any() or (found & drift.infected).any():
        return free
    scatter = np.random.default_rng(0).uniform(0.5, 1, drift.size)
    probe = scatter * np.where(found & (start == 0), 1.0, start)
    terms = np.ones(len(drift.transits), dtype=bool)
    for time in times[:: len(times) // 2 + 1]:
        links = into(drift.frozen(time).at(probe).linear.matrix != 0, np.r_[free, terms])
        found = reached(links, np.r_[found, ~terms])[: drift.size]
    return found


def stirred(equations: Sampled, states: Floats) -> Mask:
    """The states whose rate is not 0 at some time."""
    drift, values = equations.drift, equations.values(states)
    evaluator = drift.evaluator
    survival = np.array([transit.survival for transit in equations.transits])
    rounding = evaluator.rounding(values, evaluator.slopes(values, survival[:, None]))
    resting = np.abs(values[evaluator.rows]) <= 1e-10 * rounding
    return np.asarray(~resting[: drift.size].all(axis=1))


def periodic_states(equations: Sampled, start: Floats, free: Mask, given: bool) -> Floats:
    """The periodic solution without infection, by damped Newton steps of the `free` states.

    The damping conserves any linear total, so a closed population keeps the size that was `given`.
    A total that includes timed states is held to that size at each step.
    """
    from scipy import sparse

    drift, mesh = equations.drift, equations.mesh
    states = start.copy()
    least = 1e-4 / mesh.period
    shift, peak = least, np.abs(states[free]).max(axis=1)
    timed, sizes_given = drift.timed[free], start[free] @ mesh.weights
    totals = drift.totals if timed.any() and isinstance(drift, Seasonal) else np.empty((0, 0))
    # A content has no rate, so it is damped as if it took some days of a year to follow.
    inertia = np.repeat(np.where(timed, mesh.period / 30, 1.0), mesh.size)
    for _ in range(300):
        advance()
        rates = equations.values(states)[drift.evaluator.rows[: drift.size]]
        system = equations.cyclic(equations.derivatives(states)).among(free)
        now = states[free]
        if not (np.isfinite(rates).all() and np.isfinite(system.values).all()):
            break
        right = np.zeros(system.unknowns)
        changes = ~timed[:, None] * ((now - now[:, :1]) @ mesh.derivative.T)
        right[: now.size] = (rates[free] - changes).ravel()
        damping = sparse.diags(np.r_[inertia, np.zeros(system.unknowns - now.size)])
        matrix = system.undelayed(np.ones_like(system.marked)) - system.delays(0.0)
        require_room(matrix.nnz)
        watched = drift.nonnegative[free] & (now @ mesh.weights > 0)
        shift = max(shift / 10, least)
        for _ in range(60):
            solve = inverse(system, matrix + shift * damping)
            step = solve(right)[: now.size].reshape(now.shape)
            if len(totals):
                step += _topped_up(system, solve, totals, sizes_given - (now + step) @ mesh.weights)
            mean = (now + step) @ mesh.weights
            modest = np.abs(step).max(axis=1) < 30 * np.abs(now).max(axis=1)
            positive = (mean > 0) & (timed.any() | ((now + step).min(axis=1) > -0.1 * mean))
            if (modest & positive)[watched].all():
                break
            shift *= 3
        if timed.any():
            # A survival is exponential in the crowding, so a long step overshoots it below 0.
            far = watched & (np.abs(step).max(axis=1) > 0.03 * np.abs(now).max(axis=1))
            step[far] = np.maximum(step[far], -0.9 * np.maximum(now[far], 0))
        sizes = np.abs(now + step).max(axis=1)
        peak = np.maximum(peak, sizes)
        states[free] = np.where((sizes < 1e-14 * peak)[:, None], 0.0, now + step)
        if shift == least and (np.abs(step).max(axis=1) <= 1e-10 * sizes).all():
            if _is_neutral(system, solve, least * damping):
                _require_conserved(drift, given and (len(totals) > 0 or _conserves(system)), given)
            if rates[drift.infected].any():
                break
            return states
        if peak.max() > 1e100:
            break
    raise AnalysisError(
        f"No periodic disease-free state of {drift.title} was found: without infection its states "
        "grow or dwindle for ever or do not settle, or infection arrives from outside."
    )


def _topped_up(
    system: Cyclic, solve: Callable[[Floats], Floats], totals: Floats, missing: Floats
) -> Floats:
    """The response to steady inflows that add to the `totals` what is `missing` from them."""
    mesh, count = system.mesh, system.size * system.mesh.size
    require_room(len(totals) * system.unknowns)
    inflows = np.zeros((len(totals), system.unknowns))
    inflows[:, :count] = np.repeat(totals * ~system.timed, mesh.size, axis=1)
    responses = np.array([solve(inflow)[:count].reshape(system.size, -1) for inflow in inflows])
    amounts = np.linalg.lstsq(totals @ (responses @ mesh.weights).T, totals @ missing, rcond=None)[
        0
    ]
    return np.tensordot(amounts, responses, 1)


def _is_neutral(system: Cyclic, solve: Callable[[Floats], Floats], damping: Any) -> bool:
    """Whether some change of the states is held back by the `damping` alone."""
    count = system.size * system.mesh.size
    vector = np.zeros(system.unknowns)
    vector[:count] = np.random.default_rng(0).uniform(1, 2, count)
    for _ in range(8):
        vector = solve(damping @ vector / np.abs(vector).max())
        vector[count:] = 0.0
    return bool(np.abs(vector).max() > 0.99)


def _require_conserved(drift: Drift, conserved: bool, given: bool) -> None:
    """A neutral direction is allowed only if it is a conserved total whose size was given."""
    if not conserved:
        raise AnalysisError(
            f"The equations of {drift.title} do not fix its disease-free state: it is "
            "not isolated, as when births only replace deaths. "
            + ("Give the population a density-dependent rate." if given else ASK)
        )


def _conserves(system: Cyclic) -> bool:
    """Whether some fixed sum of the states has a rate of 0 at every time."""
    require_room(system.size * system.width * len(system.mesh.widths))
    matrices = np.zeros((system.size, system.width, len(system.mesh.widths)))
    rated = system.rows < system.size
    means = system.mesh.element_means(system.values[rated])
    np.add.at(matrices, (system.rows[rated], system.columns[rated]), means)
    rows = matrices.reshape(system.size, -1)
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
    return bool(np.linalg.svd(rows, compute_uv=False).min() < 1e-11)
