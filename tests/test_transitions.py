"""Models written as transitions: their rates, their timed states, and every call on them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import hpc

import pymal as pm
from pymal import transition
from pymal.language.tracing import trace
from pymal.transforms.waits import delayable


def solved(rates, start, times):
    span = (0, times[-1])
    return solve_ivp(rates, span, start, "DOP853", times, rtol=1e-12, atol=1e-13).y


class Seir(pm.Model):
    states = ("S", "E", "I", "R", "D")
    infected = ("E", "I")
    beta: pm.Rate = 0.6
    wait: pm.Delay = 4.0
    pace: float = 1.0
    death: float = 0.03
    recovery: pm.Rate = 0.2

    def transitions(self, t, state):
        return [
            transition("S", "E", rate=pm.infection(self.beta * state.I), name="infections"),
            transition("E", "I", after=self.wait, speed=self.pace, name="cases"),
            transition("I", "R", rate=self.recovery),
            transition(("E", "I"), "D", rate=self.death, name="deaths"),
        ]


START = {"S": 0.9, "E": 0.06, "I": 0.04, "R": 0.0, "D": 0.0}


def seir_by_stages(times, stages=3, mean=4.0, death=lambda t: 0.03, start=START):
    onward = stages / mean
    spread = (onward / (onward + death(0.0))) ** np.arange(stages)

    def rates(t, y):
        S, I, _, _, *E = y
        E = np.array(E)
        new = 0.6 * I * S
        dE = np.r_[new, onward * E[:-1]] - (onward + death(t)) * E
        return [-new, onward * E[-1] - (0.2 + death(t)) * I, 0.2 * I, death(t) * (I + E.sum()), *dE]

    y = solved(rates, [*(start[n] for n in "SIRD"), *start["E"] * spread / spread.sum()], times)
    return dict(zip("SIRD", y, strict=False), E=y[4:].sum(axis=0))


def gamma(stages, mean):
    return pm.delays.Gamma(mean=mean, sd=mean / np.sqrt(stages))


def assert_same_paths(found, expected, atol):
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=0, atol=atol, err_msg=name)


def test_a_gamma_wait_is_its_chain_of_stages():
    run = pm.simulate(Seir(wait=gamma(3, 4.0)), 40, START, dt=0.125)
    assert_same_paths(run, seir_by_stages(run.t), 1e-7)


def test_a_constant_speed_shortens_the_wait():
    run = pm.simulate(Seir(wait=gamma(3, 10.0), pace=2.5), 40, START, dt=0.125)
    assert_same_paths(run, seir_by_stages(run.t), 1e-7)
    fixed, paced = (
        pm.simulate(model, 40, START, dt=0.25) for model in (Seir(), Seir(wait=10.0, pace=2.5))
    )
    assert_same_paths(paced, fixed.values, 1e-14)


def test_a_seasonal_mortality_is_held_at_its_first_value_before_the_run():
    season = pm.forcing.Seasonal(mean=0.1, amplitude=0.8, period=17.0, peak=3.0)
    run = pm.simulate(Seir(wait=gamma(3, 4.0), death=season), 40, START, dt=0.125)
    assert_same_paths(run, seir_by_stages(run.t, death=season), 1e-7)


def test_a_table_need_not_reach_back_before_the_run():
    table = pm.forcing.Table([0.0, 20.0, 40.0], [0.02, 0.2, 0.05])
    run = pm.simulate(Seir(wait=gamma(3, 4.0), death=table), 40, START, dt=0.125)
    assert_same_paths(run, seir_by_stages(run.t, death=table), 1e-7)


@pytest.mark.parametrize("wait", [4.0, gamma(3, 4.0)], ids=["fixed", "gamma"])
def test_constant_waits_have_order_four(wait):
    times = np.arange(0.0, 41.0)
    coarse, medium, fine = (
        pm.simulate(Seir(wait=wait), 40, START, dt=dt, t_eval=times)["I"]
        for dt in (0.5, 0.25, 0.125)
    )
    order = np.log2(np.abs(coarse - medium).max() / np.abs(medium - fine).max())
    assert order == pytest.approx(4, abs=0.3)
    assert pm.step_error(Seir(wait=wait), 40, START, dt=0.5).order == pytest.approx(4, abs=0.3)


def test_those_in_the_history_are_spread_as_a_steady_inflow_leaves_them():
    run = pm.simulate(Seir(beta=0.0, death=0.1), 6, START, dt=0.125)
    # The inflow was J, and those of ages from t to 4 are left.
    left = (np.exp(-0.1 * np.minimum(run.t, 4)) - np.exp(-0.4)) / (1 - np.exp(-0.4))
    assert_allclose(run["E"], 0.06 * left, atol=1e-10)


@pytest.mark.parametrize(
    "wait", [4.13, 0.1, pm.delays.Gamma(mean=4.13, sd=0.02)], ids=["odd", "short", "narrow"]
)
def test_everyone_leaves_a_wait_that_ends_between_steps(wait):
    model = Room(wait=wait, arrivals=0.0, death=0.0)
    run = pm.simulate(model, 10, EMPTY | {"waiting": 4.0}, dt=0.5)
    assert run["waiting"].min() >= 0
    assert run["done"][-1] == pytest.approx(4, rel=1e-11)


def test_a_negative_history_is_reported():
    with pytest.warns(pm.NegativeStateWarning, match="waiting starts negative"):
        pm.simulate(Room(), 1, {"waiting": -1.0, "done": 9.0}, dt=0.5)


def test_only_the_present_value_of_a_timed_history_counts():
    history = START | {"E": lambda t: 0.06 + t, "S": lambda t: 0.9 + np.sin(t)}
    assert_array_equal(*(pm.simulate(Seir(), 9, h, dt=0.5)["I"] for h in (history, START)))


class Room(pm.Model):
    states = ("waiting", "done")
    arrivals: pm.Rate = 0.5
    wait: pm.Delay = 10.0
    pace: pm.Rate = 1.0
    death: pm.Rate = 0.1

    def transitions(self, t, state):
        return [
            transition(None, "waiting", inflow=self.arrivals),
            transition("waiting", "done", after=self.wait, speed=self.pace, name="finished"),
            transition("waiting", None, rate=self.death, name="dead"),
        ]


EMPTY = {"waiting": 0.0, "done": 0.0}


@pytest.mark.parametrize(
    ("wait", "expected"),
    [
        (10.0, [3.1606028, 0.9196986, 3.4196986]),
        (gamma(2.5, 10.0), [2.7706525, 1.7421266, 2.9872209]),
        (
            pm.delays.LogNormal(mean=10.0, sd=10 * np.sqrt(np.expm1(0.25))),
            [2.8925677, 1.4716113, 3.1358210],
        ),
    ],
    ids=["fixed", "gamma", "lognormal"],
)
def test_a_waiting_room(wait, expected):
    model = Room(wait=wait)
    counts = [pm.count_flow(model, f, [0, 15], EMPTY, dt=0.125) for f in ("finished", "dead")]
    found = [pm.simulate(model, 15, EMPTY, dt=0.125)["waiting"][-1]]
    assert_allclose(found + [count.values[0] for count in counts], expected, atol=2e-7)


@pytest.mark.parametrize("wait", [10.0, gamma(2.5, 10.0)], ids=["fixed", "gamma"])
def test_an_equilibrium_stays_one(wait):
    survival = np.exp(-0.05 * wait) if isinstance(wait, float) else (1 + 0.05 * 4) ** -2.5
    level = 0.5 * (1 - survival) / 0.1
    run = pm.simulate(Room(wait=wait, pace=2.0), 30, EMPTY | {"waiting": level}, dt=0.5)
    assert_allclose(run["waiting"], level, rtol=1e-10)


def test_a_queue_keeps_an_equilibrium_to_the_error_of_its_steps():
    history = EMPTY | {"waiting": 5 * (1 - np.exp(-0.413))}
    coarse, fine = (
        np.abs(
            pm.simulate(Room(wait=4.13), 30, history, dt=dt)["waiting"] - history["waiting"]
        ).max()
        for dt in (0.5, 0.125)
    )
    assert coarse < 1e-6
    assert fine < coarse / 16


def test_an_event_at_the_start_has_not_acted_on_the_history():
    doubled = pm.events.Scale(time=0, parameter="death", factor=2)
    history = EMPTY | {"waiting": 5 * (1 - np.exp(-1))}
    run = pm.simulate(Room(), 10, history, dt=0.125, events=doubled)
    assert run["done"][-1] == pytest.approx(0.5 * np.exp(-1) * (1 - np.exp(-1)) / 0.1, rel=1e-8)


def test_each_row_of_vary_has_its_own_past():
    vary = {
        "wait": [3.0, gamma(2, 5.0), 6.0],
        "pace": [1.0, 2.0, 0.5],
        "death": [0.0, 0.1, 0.02],
        "history.E": [0.0, 0.1, 0.2],
    }
    together = pm.simulate(Seir(), 30, START, dt=0.25, vary=vary)
    for row, (wait, pace, death, E) in enumerate(zip(*vary.values(), strict=True)):
        alone = pm.simulate(Seir(wait=wait, pace=pace, death=death), 30, START | {"E": E}, dt=0.25)
        assert_allclose(together["I"][row], alone["I"], rtol=1e-12)


def test_a_wait_of_zero_passes_people_straight_on():
    run = pm.simulate(Room(), 4, EMPTY, dt=0.5, vary={"wait": [0.0, 10.0]})
    assert_allclose(run["done"][:, -1], [2.0, 0.0], atol=1e-14)
    with pytest.raises(pm.InputError, match=r"'finished'.*whose wait is 0"):
        pm.simulate(Room(wait=0.0), 4, EMPTY | {"waiting": 1.0}, dt=0.5)


class Patches(pm.Model):
    states = ("A", "B", "gone")
    mixing: pm.Vector
    leaving: pm.Vector

    def sizes(self):
        return {"A": {"patch": 3, "sex": 2}, "gone": ()}

    def transitions(self, t, state):
        return [
            transition("A", "A", rate=self.leaving[:, None], into=self.mixing),
            transition("A", {"B": 0.75, "gone": 0.25}, rate=0.2),
        ]


MIXING = np.array([[0.0, 0.5, 0.1], [0.7, 0.0, 0.9], [0.3, 0.5, 0.0]])


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_into_moves_people_along_the_first_axis(form):
    leaving, start = np.array([0.1, 0.4, 0.3]), np.arange(6.0).reshape(3, 2)
    model = Patches(mixing=form(MIXING), leaving=leaving)
    run = pm.simulate(model, 5, {"A": start, "B": 0.0, "gone": 0.0}, dt=1 / 32)
    moves = (MIXING - np.eye(3)) * leaving
    assert_allclose(run["A"][..., -1], np.exp(-1) * expm(5 * moves) @ start, rtol=1e-7)
    assert run["B"].shape[:-1] == (3, 2)
    assert run["gone"][-1] == pytest.approx(0.25 * 15 * (1 - np.exp(-1)))
    assert_allclose(run["A"].sum((0, 1)) + run["B"].sum((0, 1)) + run["gone"], 15, rtol=1e-14)


def written(moves, states=("S", "I", "R"), **parameters):
    """A model whose transitions are ``moves(self, t, state)``."""
    body = {"states": states, "transitions": moves, **parameters}
    body["__annotations__"] = dict.fromkeys(parameters.keys() - {"equations", "sizes"}, float)
    return type("Mine", (pm.Model,), body)()


def test_into_as_a_vector_spreads_one_state_over_groups():
    model = written(
        lambda self, t, x: [
            transition("S", "I", rate=1.0, into=[0.2, 0.8]),
            transition(None, "R", inflow=3.0, into=[1.0, 0.0, 0.0]),
        ]
    )
    run = pm.simulate(model, 1, {"S": 1.0, "I": 0.0, "R": 0.0}, dt=0.01)
    assert_allclose(run["I"][:, -1], np.array([0.2, 0.8]) * (1 - np.exp(-1)))
    assert_allclose(run["R"][:, -1], [3, 0, 0])


@pytest.mark.parametrize("groups", [3, 400])
@pytest.mark.parametrize("law", [False, True])
def test_each_group_has_its_own_speed_and_mortality(groups, law):
    pace, death = np.resize([1.0, 2.0, 0.5], groups), np.resize([0.1, 0.0, 0.3], groups)
    wait = gamma(2, 4.0) if law else 4.0
    history = EMPTY | {"waiting": np.resize([1.0, 2.0, 3.0], groups)}
    together = pm.simulate(Room(wait=wait, pace=pace, death=death), 12, history, dt=0.25)
    for k in range(3):
        model = Room(wait=wait, pace=pace[k], death=death[k])
        alone = pm.simulate(model, 12, EMPTY | {"waiting": k + 1.0}, dt=0.25)
        assert_allclose(together["done"][k], alone["done"], rtol=1e-11, atol=1e-13)


def test_each_group_may_have_its_own_law():
    laws = [2.0, gamma(2, 4.0), gamma(3, 1.0)]
    together = pm.simulate(Room(wait=laws), 12, EMPTY | {"waiting": 1.0}, dt=0.25)
    for k, law in enumerate(laws):
        alone = pm.simulate(Room(wait=law), 12, EMPTY | {"waiting": 1.0}, dt=0.25)
        assert_allclose(together["done"][k], alone["done"], rtol=1e-12)


def test_arrays_are_not_unrolled():
    def nodes(groups):
        return len(
            trace(Room(death=np.full(groups, 0.1)), {"done": (groups,)}, of_history=True).nodes
        )

    assert nodes(5) == nodes(5000)


def test_two_equal_transitions_of_one_name_are_both_counted():
    model = written(lambda self, t, x: [transition("S", to, rate=1.0, name="out") for to in "IR"])
    counted = pm.count_flow(model, "out", [0, 1], {"S": 1.0, "I": 0.0, "R": 0.0}, dt=0.01)
    assert counted.values[0] == pytest.approx(1 - np.exp(-2))


class Noisy(Seir):
    states = (*Seir.states, "z")
    nonnegative = False

    def transitions(self, t, state):
        extra = transition("S", "E", rate=0.01 * np.exp(state.z))
        return [*super().transitions(t, state), extra]

    def equations(self, t, state):
        return {"z": -state.z + 0.5 * pm.noise("z")}

    def outputs(self, t, state):
        return {"everyone": state.S + state.E + state.I + state.R + state.D}


def test_noisy_equations_stand_beside_transitions():
    options = {"dt": 0.05, "paths": 400, "seed": 1, "t_eval": [5.0, 10.0]}
    run = pm.simulate(Noisy(), 10, START | {"z": 0.0}, **options)
    assert_allclose(run["everyone"], 1, rtol=1e-13)
    assert run["z"].var() == pytest.approx(0.125, rel=0.2)
    summary = pm.summarize(Noisy(), 10, START | {"z": 0.0}, **options)
    assert_allclose(summary.mean["I"], run["I"].mean(axis=0), rtol=1e-12)


STARTS = pytest.mark.parametrize("initial", [None, {"E": 0.1}], ids=["delayed", "queued"])


@STARTS
@pytest.mark.parametrize("wait", [4.0, gamma(3, 4.0)], ids=["fixed", "gamma"])
def test_a_saved_run_resumes_with_the_same_bits(initial, wait, tmp_path):
    model = Seir(wait=wait, death=pm.forcing.Seasonal(0.1, 0.5, 17.0))
    options = {"dt": 0.25, "initial": initial, "vary": {"beta": [0.5, 0.7]}}
    pm.simulate(model, 2, START, resumable=True, **options).save(tmp_path / "run.npz")
    later = pm.resume(model, pm.load(tmp_path / "run.npz"), 20)
    assert_array_equal(later["I"], pm.simulate(model, 20, START, **options)["I"][:, 8:])


@STARTS
def test_a_run_does_not_resume_with_another_speed(initial):
    def model(speed):
        return written(
            lambda self, t, x: [transition("E", "I", after=3.0, speed=speed)], ["E", "I"]
        )

    first = pm.simulate(model(1), 2, {"E": 1, "I": 0}, dt=0.5, initial=initial, resumable=True)
    with pytest.raises(pm.InputError, match="differs in the equations"):
        pm.resume(model(2), first, 4)


@pytest.mark.heavy
def test_ranks_choose_alike_though_only_one_row_needs_a_queue(tmp_path):
    code = """
        from test_transitions import START, Seir
        run = pm.simulate(Seir(), 20, START, dt=0.25, vary={"wait": [4.0, 4.13]}, comm=comm)
        run.save(f"{comm.rank}.npz")
    """
    hpc.finish(hpc.start(tmp_path, code, ranks=2))
    alone = pm.simulate(Seir(), 20, START, dt=0.25, vary={"wait": [4.0, 4.13]})
    for rank in range(2):
        assert_array_equal(pm.load(tmp_path / f"{rank}.npz")["I"], alone["I"])


@STARTS
def test_a_fit_finds_the_wait(initial):
    edges, options = np.arange(0.0, 41.0, 2), {"dt": 0.25, "initial": initial}
    truth = Seir(wait=gamma(3, 4.0))
    cases = pm.count_flow(truth, "cases", edges, START, **options).values
    fitted = pm.fit(
        truth.replace(beta=0.5, **{"wait.mean": 5.0}),
        cases,
        START,
        {"beta": (0.1, 1), "wait.mean": (2, 8)},
        flow="cases",
        edges=edges,
        errors="normal",
        sd=1e-3,
        starts=1,
        **options,
    )
    assert fitted.model.beta == pytest.approx(0.6, rel=1e-3)
    assert fitted.model.wait.mean == pytest.approx(4.0, rel=1e-3)


def test_whoever_initial_adds_starts_waiting_then():
    run = pm.simulate(Room(arrivals=0.0), 12, EMPTY, dt=0.125, initial={"waiting": 3.0})
    assert_allclose(run["done"][run.t < 9.7], 0, atol=1e-14)
    assert_allclose(run["done"][run.t > 10.3], 3 * np.exp(-1), rtol=1e-4)


def test_whoever_is_removed_is_taken_from_all_ages():
    treated = pm.events.Move(time=4, source="waiting", target=None, fraction=0.75)
    model = Room(arrivals=0.0, death=0.0)
    run = pm.simulate(model, 12, EMPTY | {"waiting": 10.0}, dt=0.125, events=treated)
    expected = np.minimum(run.t, 4) + 0.25 * np.clip(run.t - 4, 0, 6)
    assert_allclose(run["done"], expected, atol=1e-9)


def test_whoever_an_event_adds_starts_waiting_then():
    back = pm.events.Move(time=2, source="done", target="waiting", fraction=0.5)
    model = Room(arrivals=0.0, death=0.0, wait=gamma(2, 4.0))
    run = pm.simulate(model, 12, EMPTY | {"done": 2.0}, dt=1 / 16, events=back)
    age = run.t[run.t >= 2] - 2
    assert_allclose(run["waiting"][run.t >= 2], (1 + age / 2) * np.exp(-age / 2), atol=2e-4)


def test_an_event_may_change_the_speed_but_not_the_wait():
    model, history = Room(arrivals=0.0, death=0.0), EMPTY | {"waiting": 10.0}
    pause = pm.events.Set(time=2, until=5, parameter="pace", value=0.0)
    run = pm.simulate(model, 15, history, dt=0.125, events=pause)
    assert_allclose(run["done"], np.minimum(run.t, 2) + np.clip(run.t - 5, 0, 8), atol=1e-9)
    with pytest.raises(pm.InputError, match=r"wait of the transition 'finished'.*speed="):
        pm.simulate(model, 15, history, dt=0.5, events=pause.replace(parameter="wait"))


def test_a_row_with_a_speed_of_zero_waits_for_ever():
    model, history = Room(arrivals=0.0), EMPTY | {"waiting": 1.0}
    run = pm.simulate(model, 12, history, dt=0.125, vary={"pace": [0.0, 1.0]})
    assert_allclose(run["waiting"][0], np.exp(-0.1 * run.t), rtol=1e-4)
    assert run["done"][:, -1] == pytest.approx([0, 1 / (np.e - 1)], abs=1e-4)


@STARTS
def test_extinction_waits_as_long_as_the_wait(initial):
    model, options = Seir(beta=0.05, pace=2.0), {"dt": 0.25, "initial": initial}
    ended = pm.extinction_times(model, 100, START, below=1e-3, **options)
    run = pm.simulate(model, 100, START, **options)
    assert ended.lag == 2.0
    assert ended.times == run.t[np.maximum(run["E"], run["I"]) >= 1e-3][-1] + 0.25


def test_extinction_warns_of_an_unwatched_wait_that_has_no_set_duration():
    class Unwatched(Seir):
        infected = ("I",)

    model = Unwatched(beta=0.05, pace=pm.forcing.Seasonal(1.0, 1.0, 30.0))
    with pytest.warns(pm.ModelWarning, match="infection passes through E"):
        pm.extinction_times(model, 100, START, below=1e-3, dt=0.25)


def test_values_over_time_given_as_an_array_draw_a_warning():
    class Warm(pm.Model):
        states = ("E", "I")
        warmth: float = 1.0

        def transitions(self, t, state):
            return [transition("E", "I", after=3.0, speed=self.warmth)]

    with pytest.warns(pm.ModelWarning, match="read as 12 independent groups"):
        pm.simulate(Warm(warmth=np.linspace(1, 2, 12)), 1, {"E": 1.0, "I": 0.0}, dt=0.5)


def test_a_model_may_still_use_the_name_transitions_for_something_else():
    class Matrix(pm.Model):
        states = ("x",)
        transitions: float

        def equations(self, t, state):
            return {"x": self.transitions}

    class Helper(pm.Model):
        states = ("x",)

        def transitions(self, x):
            return [2.0]

        def equations(self, t, state):
            return {"x": self.transitions(state.x)[0]}

    for model in (Matrix(transitions=2.0), Helper()):
        assert pm.simulate(model, 1, {"x": 0.0}, dt=0.5)["x"][-1] == pytest.approx(2)
    with pytest.raises(pm.InputError, match="no default for transitions"):
        Matrix()


# The built-in models, rewritten.


class RossMacdonald(pm.Model):
    states = ("S_h", "E_h", "I_h", "S_m", "E_m", "I_m")
    infected = ("E_h", "I_h", "E_m", "I_m")
    a: pm.Rate = 0.3
    b: pm.Probability = 0.5
    c: pm.Probability = 0.15
    m: pm.Rate = 2.0
    r: pm.Rate = 0.01
    g: pm.Rate = 0.1
    eip: pm.Delay = 10.0
    incubation: pm.Delay = 15.0

    def transitions(self, t, state):
        return [
            transition("S_h", "E_h", rate=pm.infection(self.m * self.a * self.b * state.I_m)),
            transition("E_h", "I_h", after=self.incubation),
            transition(("E_h", "I_h"), "S_h", rate=self.r),
            transition(None, "S_m", inflow=self.g),
            transition("S_m", "E_m", rate=pm.infection(self.a * self.c * state.I_h)),
            transition("E_m", "I_m", after=self.eip),
            transition(("S_m", "E_m", "I_m"), None, rate=self.g),
        ]

    def disease_free(self):
        return dict.fromkeys(self.states, 0.0) | {"S_h": 1.0, "S_m": 1.0}


class Seirs(pm.Model):
    states = ("S", "E", "I", "R")
    infected = ("E", "I")
    B: pm.Rate = 0.002
    beta: pm.Rate = 0.6
    mu: pm.Rate = 0.002
    mu_v: pm.Rate = 0.08
    alpha: pm.Rate = 0.05
    d: pm.Rate = 0.001
    T1: pm.Delay = 10.0
    T2: pm.Delay = 15.0
    T3: pm.Delay = 60.0

    def transitions(self, t, state):
        bites = pm.delayed(state.I / (1 + state.I), self.T1, self.mu_v)
        return [
            transition(None, "S", inflow=self.B),
            transition("S", "E", rate=pm.infection(self.beta * bites)),
            transition("E", "I", after=self.T2),
            transition("I", "R", rate=self.alpha),
            transition("I", None, rate=self.d),
            transition("R", "S", after=self.T3),
            transition(self.states, None, rate=self.mu),
        ]


def stay(wait, death):
    """The mean time for which one who enters a wait is in it."""
    survival = np.exp(-death * wait) if isinstance(wait, float) else wait.laplace(death)
    return (1 - survival) / death


def ross_macdonald(random):
    waits = {"eip": gamma(4, 10.0), "incubation": gamma(6, 15.0)} if random else {}
    ours, theirs = RossMacdonald(**waits), pm.models.RossMacdonald(**waits)
    E_h = 0.3 * 0.001 * 0.98 * stay(ours.incubation, 0.01)
    E_m = 0.045 * 0.01 * 0.995 * stay(ours.eip, 0.1)
    history = {"S_h": 0.98, "I_h": 0.02 - E_h, "S_m": 0.995, "I_m": 0.001}
    E_m *= history["I_h"] / 0.01
    return ours, theirs, history, history | {"E_h": E_h, "E_m": E_m}


def seirs(random):
    ours = Seirs(**{"T2": gamma(6, 15.0), "T3": gamma(2, 60.0)} if random else {})
    theirs = pm.models.DelayedSEIRS(**{name: getattr(ours, name) for name in Seirs._fields})
    history = theirs.consistent_history(S=0.8, I=0.02)
    return ours, theirs, history, history


def built_in(test):
    waits = pytest.mark.parametrize("random", [False, True], ids=["fixed", "gamma"])
    return waits(pytest.mark.parametrize("pair", [ross_macdonald, seirs])(test))


@built_in
def test_a_built_in_model_as_transitions_has_its_paths(pair, random):
    ours, theirs, their_history, our_history = pair(random)
    expected = pm.simulate(theirs, 400, their_history, dt=0.5)
    assert_same_paths(pm.simulate(ours, 400, our_history, dt=0.5), expected.values, 1e-9)


@built_in
def test_a_built_in_model_as_transitions_has_its_analysis(pair, random):
    ours, theirs, *_ = pair(random)
    assert float(pm.r0(ours)) == pytest.approx(float(pm.r0(theirs)), rel=1e-9)
    endemic = pm.endemic(ours)
    for name, value in pm.endemic(theirs).items():
        assert endemic[name] == pytest.approx(value, rel=1e-8)
    for find in (pm.disease_free, pm.endemic):
        found, expected = (pm.stability(model, find(model)) for model in (ours, theirs))
        assert found.stable == expected.stable
        # Only as transitions are Ross and Macdonald's people a closed population.
        roots = found.roots[found.roots != 0]
        assert roots[0] == pytest.approx(expected.roots[0], rel=1e-7)
        for root in expected.roots[expected.roots.real > found.bound]:
            assert np.abs(roots - root).min() < 1e-8


# Random models against their chains of stages.


def random_moves(seed, varying):
    """Closed models: (source, shares, rate, catalyst) and (source, shares, stages, mean, speed)."""
    random = np.random.default_rng(seed)
    count = int(random.integers(4, 7))

    def shares(source):
        others = np.delete(np.arange(count), source)
        targets = random.choice(others, random.integers(1, 3), replace=False)
        return dict(zip(targets.tolist(), random.dirichlet(np.ones(len(targets))), strict=True))

    timed = random.choice(count, random.integers(1, 4), replace=False).tolist()
    waits = [
        (s, shares(s), int(random.integers(1, 5)), random.uniform(2, 6), random.uniform(0.5, 2))
        for s in timed
    ]
    rates = []
    for source in [*range(count), *random.integers(count, size=2).tolist()]:
        catalysed = random.random() < 0.5 and (varying or source not in timed)
        catalyst = int(random.integers(count)) if catalysed else None
        rates.append((source, shares(source), random.uniform(0.02, 0.3), catalyst))
    return rates, waits, random.uniform(0.1, 1, count)


@pytest.mark.parametrize("varying", [False, True], ids=["constant", "varying"])
@pytest.mark.parametrize("seed", range(8))
def test_random_models_agree_with_their_chains_of_stages(seed, varying):
    rates, waits, start = random_moves(seed, varying)
    names = [f"x{i}" for i in range(len(start))]

    def per_head(rate, catalyst, x):
        return rate if catalyst is None else rate * x[catalyst]

    def clock(speed, t, x):
        return speed * (1 + 0.8 * np.sin(t / 2)) / (0.5 + x[0]) if varying else speed

    def moves(self, t, state):
        x = [state[name] for name in names]
        for source, shares, *rate in rates:
            targets = {names[k]: share for k, share in shares.items()}
            yield transition(names[source], targets, rate=per_head(*rate, x))
        for source, shares, stages, mean, speed in waits:
            targets = {names[k]: share for k, share in shares.items()}
            wait = gamma(stages, mean)
            yield transition(names[source], targets, after=wait, speed=clock(speed, t, x))

    lengths = np.ones(len(names), dtype=int)
    parts = [np.array([value]) for value in start]
    for source, _, stages, mean, speed in waits:
        onward = stages * clock(speed, 0.0, start) / mean
        death = sum(per_head(*rate, start) for s, _, *rate in rates if s == source)
        spread = (onward / (onward + death)) ** np.arange(stages)
        lengths[source], parts[source] = stages, start[source] * spread / spread.sum()
    first = np.cumsum(lengths) - lengths

    def chain(t, y):
        x, change = np.add.reduceat(y, first), np.zeros_like(y)
        for source, shares, *rate in rates:
            own = slice(first[source], first[source] + lengths[source])
            change[own] -= per_head(*rate, x) * y[own]
            for target, share in shares.items():
                change[first[target]] += share * per_head(*rate, x) * x[source]
        for source, shares, stages, mean, speed in waits:
            own = slice(first[source], first[source] + stages)
            passing = stages * clock(speed, t, x) / mean * y[own]
            change[own] += np.r_[0, passing[:-1]] - passing
            for target, share in shares.items():
                change[first[target]] += share * passing[-1]
        return change

    times = np.arange(0.0, 21.0)
    history = dict(zip(names, start, strict=True))
    run = pm.simulate(written(moves, tuple(names)), 20, history, dt=1 / 64, t_eval=times)
    found = np.array([run[name] for name in names])
    expected = np.add.reduceat(solved(chain, np.concatenate(parts), times), first)
    # Queues, which varying speeds and cycles of waits need, have order 2.
    queued = varying or len(delayable(trace(written(moves, tuple(names))))) < len(waits)
    assert_allclose(found, expected, rtol=0, atol=5e-4 if queued else 1e-7)
    assert_allclose(found.sum(axis=0), start.sum(), rtol=1e-12)
    assert found.min() >= 0
