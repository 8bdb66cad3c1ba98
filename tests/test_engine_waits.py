"""The engine's queues: timed states whose speed or mortality varies, and cohorts added to them."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq
from support.waits import CYCLE, STAGES, Cycle, DegreeDays, Larvae, Outbreak, gamma, solved, warmth

import pymal as pm
from malcore.instructions import Instruction, encode
from malcore.kernel import Kernel
from malcore.plan import Plan
from malcore.program import Bank, Port, Program, Section, variant
from malcore.waits import Law, Waits
from malcore.worker import INCIDENT_COLUMNS, Worker
from pymal import transition
from pymal.delays import Empirical, Exponential, Gamma, LogNormal, Mixture, Uniform

pytestmark = pytest.mark.filterwarnings("error::pymal.errors.NegativeStateWarning")

EMPTY = {"waiting": 0.0, "done": 0.0, "dead": 0.0}
LAWS = {
    "constant": 6.0,
    "short": 0.07,
    "exponential": Exponential(mean=6.0),
    "singular": Gamma(mean=6.0, sd=9.0),
    "narrow": Gamma(mean=6.0, sd=0.01),
    "heavy": LogNormal(mean=6.0, sd=8.0),
    "uniform": Uniform(3.0, 9.0),
    "points": Empirical([0.0, 2.0, 7.3]),
    "mixed": Mixture([0.1, gamma(4, 9.0)], [0.3, 0.7]),
}
each_law = pytest.mark.parametrize("wait", LAWS.values(), ids=LAWS)


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize(("beta", "escaped"), [(0.0008, 99.898016), (0.0002, 490.146439)])
@pytest.mark.parametrize("dt", [0.125, 0.11])
def test_a_fixed_infectious_period(beta, escaped, dt):
    run = pm.simulate(Outbreak(beta=beta), 400, {"S": 495, "I": 0, "R": 0}, initial={"I": 5}, dt=dt)
    assert run["S"][-1] == pytest.approx(escaped, abs=2e-6)
    assert 0 <= run["I"][-1] < 1e-20


def test_a_cohort_that_is_due_on_a_grid_point_has_left_there():
    start = {"S": 0, "I": 0, "R": 0}
    run = pm.simulate(Outbreak(period=0.7), 1, start, initial={"I": 5}, dt=0.1)
    assert_allclose(run["I"], [5] * 7 + [0] * 4, atol=1e-9)


@pytest.mark.parametrize(
    ("t0", "leaving", "time"), [(0, 813.37842, 20.655882), (190, 155.99178, 375.79520)]
)
def test_degree_days(t0, leaving, time):
    times = [time - 0.1, time + 0.1, 400]
    run = pm.simulate(
        DegreeDays(), (t0, 400), EMPTY, initial={"waiting": 1000}, dt=1 / 32, t_eval=times
    )
    assert_allclose(run["done"], [0, leaving, leaving], atol=2e-5)
    assert_array_equal(run["waiting"][1:], 0)


def test_larvae_follow_their_chain_of_stages():
    run = pm.simulate(
        Larvae(), 400, {"L": 0, "A": 0}, initial={"L": 50}, dt=0.125, t_eval=[30, 200, 400]
    )
    assert_allclose(run["L"], [130.073418, 108.487765, 2.20063319], rtol=2e-6)
    assert_allclose(run["A"], [17.6230749, 6.38179186, 0.268988103], rtol=2e-6)


class Room(pm.Model):
    """Arrivals wait, and then decay in a second state."""

    states = ("waiting", "done")
    wait: pm.Delay = 6.0
    swing: float = 0.5
    arrivals: float = 1.0
    pace: float = 1.0
    death: float = 0.1

    def transitions(self, t, state):
        season = self.swing * np.sin(t / 5)
        return [
            transition(None, "waiting", inflow=self.arrivals * (1 - season)),
            transition("waiting", "done", after=self.wait, speed=self.pace * (1 + season)),
            transition("waiting", None, rate=self.death * (1 + season / 2)),
            transition("done", None, rate=0.2),
        ]


def integral(t, swing):
    return t + 5 * swing * (1 - np.cos(t / 5))


def exit_time(entry, wait):
    return brentq(lambda t: integral(t, 0.5) - integral(entry, 0.5) - wait, entry, 200, xtol=1e-14)


def done_by(end, entry, wait):
    """What is left in the second state of one who entered the first."""
    if (out := exit_time(entry, wait)) > end:
        return 0.0
    return np.exp(-0.1 * (integral(out, 0.25) - integral(entry, 0.25)) - 0.2 * (end - out))


def test_a_smooth_speed_and_a_constant_wait_have_order_three_at_least():
    end, steps = 150, np.array([1, 0.5, 0.25, 0.125])
    last = brentq(lambda s: exit_time(s, 6.0) - end, 100, end)
    exact = quad(lambda s: (1 - np.sin(s / 5) / 2) * done_by(end, s, 6.0), 0, last, epsabs=1e-13)[0]
    found = [pm.simulate(Room(), end, {"waiting": 0, "done": 0}, dt=dt)["done"][-1] for dt in steps]
    errors = np.abs(np.array(found) - exact)
    assert slope(steps, errors) > 2.8
    assert errors[-1] < 1e-6


def test_a_cohort_that_leaves_at_once_has_order_two():
    # Over many waits, as the error depends on where in its step the cohort leaves.
    waits, steps = np.linspace(4, 9, 41), [1, 0.5, 0.25, 0.125]
    exact = [done_by(16, 0, wait) for wait in waits]
    options = {"initial": {"waiting": 1}, "vary": {"wait": waits}, "t_eval": [16]}
    runs = [
        pm.simulate(Room(arrivals=0.0), 16, {"waiting": 0, "done": 0}, dt=dt, **options)
        for dt in steps
    ]
    errors = [np.abs(run["done"][:, 0] - exact).mean() for run in runs]
    assert slope(steps, errors) == pytest.approx(2, abs=0.2)


def test_a_wait_shorter_than_a_step_keeps_its_length():
    waits, start = np.linspace(0, 0.5, 11), {"waiting": 0, "done": 0}
    options = {"initial": {"waiting": 1}, "vary": {"wait": waits}, "t_eval": [4]}
    run = pm.simulate(Room(arrivals=0.0, swing=0.0, death=0.0), 4, start, dt=0.5, **options)
    # Misplacing the exit by a tenth of a step would be an error of 1%.
    assert_allclose(run["done"][:, 0], np.exp(-0.2 * (4 - waits)), rtol=2e-3)


@pytest.mark.parametrize(
    ("stages", "method", "order"), [(1, "rk4", 2), (4, "rk4", 3), (4, "euler", 1)]
)
def test_the_order_with_a_density(stages, method, order):
    def rates(t, y):
        season = np.sin(t / 5) / 2
        onward = stages / 6 * (1 + season) * y[:-1]
        inside = np.r_[1 - season, onward[:-1]] - onward - 0.1 * (1 + season / 2) * y[:-1]
        return [*inside, onward[-1] - 0.2 * y[-1]]

    times, steps = np.arange(2.0, 41.0, 2.0), [0.5, 0.25, 0.125, 0.0625]
    exact = solved(rates, np.r_[3.0, np.zeros(stages)], times)[-1]
    options = {"initial": {"waiting": 3}, "t_eval": times, "method": method}
    model, start = Room(wait=gamma(stages, 6.0)), {"waiting": 0, "done": 0}
    found = [pm.simulate(model, 40, start, dt=dt, **options)["done"] for dt in steps]
    assert slope(steps, np.abs(np.array(found) - exact).max(axis=1)) > order - 0.2


@each_law
def test_a_cohort_leaves_as_its_law_says(wait):
    times = np.array([4.0, 12.0, 30.0])
    run = pm.simulate(
        Room(wait=wait, arrivals=0.0, death=0.0), 30, {"waiting": 0, "done": 0},
        initial={"waiting": 1}, dt=0.25, t_eval=times,
    )  # fmt: skip
    ages = integral(times, 0.5)
    gone = ages >= wait if isinstance(wait, float) else wait.cdf(ages)
    assert_allclose(run["waiting"], 1.0 - gone, atol=2e-6)


@each_law
def test_an_equilibrium_stays_one(wait):
    survival = np.exp(-0.05 * wait) if isinstance(wait, float) else wait.laplace(0.05)
    rest = {"waiting": (1 - survival) / 0.1, "done": survival / 0.2}
    # Naming a timed state in `initial` asks for its queue.
    run = pm.simulate(Room(wait=wait, swing=0.0, pace=2.0), 60, rest, initial=rest, dt=0.125)
    for name, value in rest.items():
        # To order 4 in mortality times dt for a constant wait, and order 2 for any other.
        assert_allclose(run[name], value, rtol=(0.1 * 0.125) ** (4 if wait == 6.0 else 2))


@pytest.mark.parametrize(("death", "left"), [(0.01, lambda age: 1.0), (0.0, lambda a: 1 - a / 105)])
def test_at_a_speed_of_zero_the_history_has_just_entered_unless_nobody_dies(death, left):
    run = pm.simulate(DegreeDays(death=death), (270, 370), EMPTY | {"waiting": 1}, dt=0.125)
    thaw = 365 * (1 - np.arcsin(3.5 / 9) / (2 * np.pi))
    expected = left(quad(warmth, thaw, 370)[0]) * np.exp(-100 * death)
    assert run["waiting"][-1] == pytest.approx(expected, rel=1e-5)


def test_those_who_pile_up_in_winter_leave_together():
    thaw = 365 * (1 - np.arcsin(3.5 / 9) / (2 * np.pi))
    due = brentq(lambda t: quad(warmth, thaw, t)[0] - 105, 365, 400)
    model, times = DegreeDays(arrivals=1.0, death=0.0), [due - 0.2, due + 0.2]
    run = pm.simulate(model, (250, 400), EMPTY, dt=0.125, t_eval=times)
    entered = brentq(lambda s: quad(warmth, s, times[1])[0] - 105, thaw, 365)
    assert_allclose(run["done"], [0, entered - 250], atol=2e-2)


@each_law
@pytest.mark.parametrize("sigma", [0.0, 0.2], ids=["rk4", "noisy"])
def test_a_cycle_conserves_individuals_and_none_is_negative(wait, sigma):
    model = Cycle(hatching=wait, emerging=wait, sigma=sigma)
    cull = pm.events.Move(time=[100, 300], source="larva", target="pupa", fraction=0.9)
    run = pm.simulate(
        model, 800, CYCLE, initial={"egg": 0.6}, dt=0.5, events=[cull], seed=1,
        t_eval=np.arange(0, 800, 0.37),
    )  # fmt: skip
    counts = np.array([run[name] for name in STAGES])
    assert counts.min() >= 0
    assert_allclose(counts.sum(axis=0), 1, rtol=1e-12)


def test_a_cycle_follows_its_chains_of_stages():
    def rates(t, y):
        egg, larva, pupa = y.reshape(3, 3)
        speed, total = warmth(t), larva.sum()
        moves = 3 * speed * np.array([egg / 12, larva / 40 / (1 + total), pupa / 9])
        lost = np.array([0 * egg, 0.2 * total * larva, 0.02 * pupa]).ravel()
        change = np.roll(moves.ravel(), 1) - moves.ravel() - lost
        change[0] += lost.sum()
        return change

    model = Cycle(hatching=gamma(3, 12.0), growing=gamma(3, 40.0), emerging=gamma(3, 9.0))
    times = np.arange(10.0, 500.0, 10.0)
    start = CYCLE | dict.fromkeys(STAGES, 0.0)
    run = pm.simulate(model, 490, start, initial={"egg": 1}, dt=0.125, t_eval=times)
    exact = solved(rates, np.eye(9)[0], times).reshape(3, 3, -1).sum(axis=1)
    assert_allclose([run[name] for name in STAGES], exact, atol=2e-5)


def test_a_dying_outbreak_keeps_its_relative_accuracy():
    # Late on, I falls at the root r of beta S (1 - exp(-5 r)) = r.
    run = pm.simulate(
        Outbreak(beta=0.0002), 1500, {"S": 495, "I": 0, "R": 0}, initial={"I": 5}, dt=0.125,
        t_eval=[1400, 1500],
    )  # fmt: skip
    root = brentq(lambda r: 0.0002 * 490.146439 * (1 - np.exp(-5 * r)) - r, -1, -0.01)
    assert np.log(run["I"][1] / run["I"][0]) / 100 == pytest.approx(root, rel=1e-5)


class Groups(pm.Model):
    states = ("waiting", "done")
    wait: np.ndarray
    pace: np.ndarray
    death: np.ndarray

    def transitions(self, t, state):
        return Room.transitions(self, t, state)

    swing: float = 0.5
    arrivals: float = 1.0


@pytest.mark.parametrize("groups", [3, 70])
def test_each_group_is_a_run_of_its_own(groups):
    columns = {
        name: np.linspace(*ends, groups)
        for name, ends in {"wait": (0.1, 9), "pace": (2, 0), "death": (0, 0.3)}.items()
    }
    start = {"waiting": np.ones(groups), "done": np.zeros(groups)}
    together = pm.simulate(Groups(**columns), 40, start, dt=0.25)
    apart = pm.simulate(Room(), 40, {"waiting": 1, "done": 0}, dt=0.25, vary=columns)
    assert_allclose(together["done"], apart["done"], rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("growing", [40.0, gamma(3, 40.0)], ids=["constant", "gamma"])
@pytest.mark.parametrize("sigma", [0.0, 0.2], ids=["rk4", "noisy"])
def test_a_run_has_the_same_bits_however_it_is_stepped(growing, sigma):
    model, waits = Cycle(growing=growing, sigma=sigma), np.linspace(0, 30, 35)
    options = {"dt": 0.5, "seed": 3, "initial": {"egg": 0.6}}
    sweep = options | {"vary": {"hatching": waits}, "t_eval": [300.3, 420]}
    block = pm.simulate(model, 420, CYCLE, backend="tape", workers=1, **sweep)
    native = pm.simulate(model, 420, CYCLE, backend="native", workers=2, **sweep)
    first = pm.simulate(model, 150, CYCLE, resumable=True, **sweep | {"t_eval": [150]})
    resumed = pm.resume(model, first, 420, t_eval=block.t)
    for name in STAGES:
        assert_array_equal(native[name], block[name])
        assert_array_equal(resumed[name], block[name])
    for row in (0, 1, 20, 34):
        alone = model.replace(hatching=waits[row])
        single = pm.simulate(alone, 420, CYCLE, t_eval=block.t, **options)
        assert_array_equal(single["pupa"], block["pupa"][row])


@pytest.mark.parametrize("wait", [6.0, gamma(3, 6.0)], ids=["constant", "gamma"])
@pytest.mark.parametrize("pace", [0.0, 1e-3, 1.0])
def test_the_cohorts_do_not_grow_with_the_run(wait, pace):
    model, start = Room(wait=wait, pace=pace, death=0.0), {"waiting": 0, "done": 0}
    runs = [pm.simulate(model, t, start, dt=1, t_eval=t, resumable=True) for t in (80_000, 120_000)]
    short, long = (run.snapshot["queues"]["waiting"]["cohorts"].shape[1] for run in runs)
    assert long <= min(1.1 * short + 3, 256)
    if pace:  # Little's law
        assert runs[1]["waiting"][-1] == pytest.approx(6 / pace, rel=0.01, abs=5)


def test_a_stored_run_with_queues_resumes():
    model = Cycle(growing=gamma(3, 40.0))
    stored = pm.load(Path(__file__).with_name("data") / "queues-1.npz")
    with pm.errors.collecting_warnings():  # this machine's SIMD level may not be the file's
        rest = pm.resume(model, stored, 400, t_eval=[400])
    whole = pm.simulate(model, 400, CYCLE, dt=1, t_eval=[400], vary={"hatching": [0.5, 12.0]})
    for name in STAGES:
        assert_allclose(rest[name], whole[name], rtol=1e-9)


def test_a_delayed_term_reads_a_timed_state():
    class Watched(Outbreak):
        states = (*Outbreak.states, "seen")

        def equations(self, t, state):
            return {"seen": pm.delayed(state.I, 2.0)}

    start = {"S": 495, "I": 0, "R": 0, "seen": 0}
    run = pm.simulate(Watched(), 400, start, initial={"I": 5}, dt=0.125)
    assert run["seen"][-1] == pytest.approx(5 * (500 - 99.898016), rel=1e-7)


def test_clipping_leaves_a_sound_run_alone():
    options = {"initial": {"egg": 0.6}, "dt": 0.5, "t_eval": np.arange(0, 200, 0.7)}
    plain = pm.simulate(Cycle(), 200, CYCLE, **options)
    clipped = pm.simulate(Cycle(), 200, CYCLE, on_negative="clip", **options)
    assert_array_equal(clipped["pupa"], plain["pupa"])


def test_a_step_too_long_for_a_timed_state_is_reported():
    with pytest.raises(pm.SimulationError, match="too large for the model's fastest rate"):
        pm.simulate(Larvae(), 360, {"L": 0, "A": 0}, initial={"L": 50}, dt=30)


def test_a_scipy_law_is_a_wait():
    law = stats.weibull_min(1.7, loc=2, scale=5)
    run = pm.simulate(Outbreak(period=law), 9, {"S": 0, "I": 0, "R": 0}, initial={"I": 1}, dt=0.5)
    assert_allclose(run["I"], law.sf(run.t), atol=1e-7)


def plan_by_hand(lanes=1, **changes):
    """x' = -finished, at a speed that is the one parameter."""
    speed, released = ((Bank.REGISTERS, 1 + port) for port in (Port.SPEED, Port.RELEASED))
    pace = [Instruction("positive", speed, [(Bank.REGISTERS, 0)])]
    drift = [Instruction("negative", (Bank.RESULT, 0), [released])]
    code = [encode([])] * Section.JUMPS
    code[Section.PACE] = code[Section.STEADY] = encode(pace)
    code[Section.TRANSFER] = encode(drift)
    code[variant(Section.FIRST, present=False)] = encode(drift + pace)
    program = Program(
        code, states=1, parameters=1, persistent=1, registers=1 + Port.COUNT, noises=0, channels=0,
        outputs=0, timed=1,
    )  # fmt: skip
    given = {"states": [0], "constants": [[4.0]], "choices": [[-1]], "laws": [], "resolution": 16}
    return Plan(
        Kernel(program, lanes), "euler", 0.0, 0.25, changes.pop("first_step", 0), 4, [1.0], [0], 1,
        range(1), [[2.0]], [[1.0]], [[1.0]], [], np.ones((1, 0, 1, 0)), [], [],
        np.empty((1, 0), int), [], [], np.empty((0, 4), np.uint64), 1, [0], "record", False, [], -1,
        None, 4, waits=Waits(**given | changes),
    )  # fmt: skip


def final_value(plan, restored=None):
    values, worker = np.zeros((1, 1, 1)), Worker(plan)
    worker.assign(0, values, np.empty((1, INCIDENT_COLUMNS), np.int64), np.empty(1), None, restored)
    worker.work(1000)
    return values.item()


@pytest.mark.parametrize("lanes", [1, 32])
def test_a_queue_written_by_hand_runs(lanes):
    assert final_value(plan_by_hand(lanes)) == pytest.approx(0.5)


CELLS = np.array([[1.0, 1, 0, 0, 0, 0]])


@pytest.mark.parametrize(
    "change",
    [
        {"states": [1]},
        {"states": [0, 0]},
        {"constants": [[-1.0]]},
        {"constants": [[np.nan]]},
        {"constants": [[1.0], [2.0]], "choices": [[-1], [-1]]},
        {"choices": [[0]]},
        {"resolution": 0},
        {"laws": [Law(CELLS[:0], 1.0, 0.1)]},
        {"laws": [Law(CELLS[:, :5], 1.0, 0.1)]},
        {"laws": [Law(np.r_[2 * CELLS, CELLS], 1.0, 0.1)]},
        {"laws": [Law(CELLS, 0.0, 0.1)]},
        {"laws": [Law(CELLS, 1.0, np.nan)]},
    ],
    ids=str,
)
def test_bad_waits_are_refused(change):
    with pytest.raises(ValueError, match="must"):
        plan_by_hand(**change)


@pytest.mark.parametrize("law", [{}, {"laws": [Law(CELLS, 1.0, 0.1)], "choices": [[0]]}])
def test_a_damaged_snapshot_stays_inside_its_memory(law):
    plan, rng = plan_by_hand(32, first_step=1, **law), np.random.default_rng(0)
    awkward = [-1.0, 0.0, 1.0, 3.0, 20.0, 1e300, np.inf, -np.inf, np.nan]
    for _ in range(200):
        row = rng.choice(awkward, (1, plan.snapshot_size))
        row[0, 0] = 1.0
        final_value(plan, row)
    assert np.isnan(final_value(plan, np.full_like(row, np.nan)))
