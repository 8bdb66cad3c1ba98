"""pm.delayed(u, lag, longest=): runs."""

import re
from functools import partial

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import pymal as pm


def model_of(rate, output=None, **parameters):
    """x' = rate(self, t, x)."""
    body = {
        "states": ("x",),
        "nonnegative": False,
        "equations": lambda self, t, state: {"x": rate(self, t, state.x)},
        "__annotations__": dict.fromkeys(parameters, float),
        **parameters,
    }
    if output:
        body["outputs"] = lambda self, t, state: {"seen": output(self, t, state.x)}
    return type("Looking", (pm.Model,), body)()


def end(model, t, history, dt, **options):
    return pm.simulate(model, t, {"x": history}, dt=dt, **options)["x"][..., -1]


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


class Wandering(pm.Model):
    """A lag of the state, of time and of a delayed term, on both sides of a step."""

    states = ("x",)
    nonnegative = False
    size: float = 1.0
    longest: float = 3.0
    sigma: float = 0.0

    def equations(self, t, state):
        x = state.x
        lag = self.size * np.sin(t + pm.delayed(x, 0.3)) ** 2 * (1 + 1 / (1 + x * x))
        seen = pm.delayed(np.tanh(x), lag, longest=self.longest)
        return {"x": np.cos(t) - seen + self.sigma * pm.noise("w")}

    def outputs(self, t, state):
        return {"seen": pm.delayed(state.x, 1 + np.cos(t), longest=2)}


def test_a_lag_that_vanishes():
    model = model_of(lambda p, t, x: -pm.delayed(x, 0.2 * np.sin(t) ** 2, longest=0.2))
    assert end(model, 3, 1.0, 0.01) == pytest.approx(0.032846, abs=5e-7)


def logarithmic(t):
    late = (np.e / (3 - np.log(t))) ** np.e
    return np.select([t <= np.e, t <= np.e**2], [t, np.exp(t / np.e)], late)


LOGARITHMIC = model_of(lambda p, t, x: x * pm.delayed(x, t - np.log(x), longest=15) / t)


def test_a_lag_of_the_state_that_carries_kinks():
    solution = pm.simulate(LOGARITHMIC, (1, 16), {"x": 1.0}, dt=0.002)
    np.testing.assert_allclose(solution["x"], logarithmic(solution.t), rtol=1e-6)


def test_a_lag_of_the_state_that_reaches_a_jump():
    model = model_of(lambda p, t, x: 5 - pm.delayed(x, 2 + x**2, longest=3))
    solution = pm.simulate(model, 1, {"x": lambda t: np.where(t < -1, 4.5, -0.5)}, dt=0.05)
    np.testing.assert_allclose(solution["x"], (solution.t - 1) / 2, atol=1e-12)


def manufactured(lag, longest):
    """Its solution is sin t."""
    return model_of(
        lambda p, t, x: (
            np.cos(t) + np.sin(t - lag(t, np.sin(t))) - pm.delayed(x, lag(t, x), longest=longest)
        )
    )


@pytest.mark.parametrize(("method", "least"), [("rk4", 2.9), ("euler", 0.9)])
@pytest.mark.parametrize(
    "lag",
    [
        lambda dt, t, x: 1 + 0.5 * np.sin(2 * t),
        lambda dt, t, x: 0.9 + 0.5 * x,
        lambda dt, t, x: 0.3 * x * x,
        lambda dt, t, x: 0.35 * dt * (1.3 + x),
        lambda dt, t, x: 0.7 + 0.7 * np.sin(3 * t),
    ],
    ids=["time", "state", "vanishing", "within a step", "turning back"],
)
def test_order_with_a_smooth_solution(lag, method, least):
    steps, errors = 0.2 / 2 ** np.arange(5), []
    for dt in steps:
        model = manufactured(partial(lag, dt), 1.5)
        found = pm.simulate(model, 6, {"x": np.sin}, dt=dt, method=method)
        errors.append(np.abs(found["x"] - np.sin(found.t)).max())
    assert order(steps, errors) > least


@pytest.mark.parametrize(("history", "least"), [(1.0, 1.8), (0.0, 0.8)], ids=["kink", "jump"])
def test_order_when_the_lag_passes_the_start(history, least):
    def lag(t):
        return 1 + 0.3 * np.sin(t)

    def exact(t):
        return 1 - t * history

    passes = optimize.brentq(lambda t: t - lag(t), 0, 2)
    expected = exact(passes) - integrate.quad(lambda t: exact(t - lag(t)), passes, 2)[0]
    model = model_of(lambda p, t, x: -pm.delayed(x, lag(t), longest=1.3))
    # The error depends on where in a step the start is passed, so take the worst of several.
    counts = [np.arange(n, n + 12) for n in (20, 80, 320)]
    errors = [
        max(abs(end(model, 2, history, 2 / n, initial={"x": 1.0}) - expected) for n in some)
        for some in counts
    ]
    assert order([2 / some.mean() for some in counts], errors) > least


@pytest.mark.parametrize("method", ["rk4", "euler"])
@pytest.mark.parametrize("lag", [0.0, 0.03, 0.05, 0.1, 0.15, 0.7, 0.77, 1.0])
def test_a_lag_that_stays_put_is_a_constant_delay(lag, method):
    fixed = model_of(lambda p, t, x: -pm.delayed(x * x, p.lag), lag=lag)
    looking = model_of(lambda p, t, x: -pm.delayed(x * x, p.lag, longest=1), lag=lag)
    ours, theirs = (
        end(model, 2, np.cos, 0.1, initial={"x": 0.5}, method=method) for model in (looking, fixed)
    )
    assert ours == pytest.approx(theirs, rel=1e-12)


def test_nesting_reads_each_lag_at_its_own_time():
    def seen(p, t, x):
        inner = pm.delayed(x, 1 + 0.1 * pm.delayed(x, 2) ** 2, longest=9)
        return pm.delayed(pm.delayed(inner, 0.5), 1 + np.sin(t), longest=2)

    model = model_of(lambda p, t, x: 1.0, seen)
    found = pm.simulate(model, 6, {"x": lambda t: t}, dt=0.05)
    then = found.t - 1.5 - np.sin(found.t)
    np.testing.assert_allclose(found["seen"], then - 1 - 0.1 * (then - 2) ** 2, atol=1e-11)


def test_a_nested_lag_is_not_judged_before_its_own_past_is_filled():
    def seen(p, t, x):
        return pm.delayed(pm.delayed(x, pm.delayed(x, 1) - 4, longest=2), 1)

    found = pm.simulate(model_of(lambda p, t, x: 0.0, seen), 1, {"x": 5.0}, dt=0.1)
    np.testing.assert_allclose(found["seen"], 5.0)


def test_outputs_between_steps():
    model = model_of(lambda p, t, x: np.cos(t), lambda p, t, x: pm.delayed(x, 1 + x, longest=2.001))
    t = np.linspace(0, 5, 38)
    found = pm.simulate(model, 5, {"x": np.sin}, dt=0.01, t_eval=t)
    np.testing.assert_allclose(found["seen"], np.sin(t - 1 - np.sin(t)), atol=1e-6)


class Groups(pm.Model):
    states = ("x",)
    nonnegative = False
    size: float = 1.0
    longest: float = 2.0

    def equations(self, t, state):
        x = state.x
        own = pm.delayed(x, self.size / (1 + x * x), longest=self.longest)
        shared = pm.delayed(x, 1 + np.sin(t), longest=2)
        of_time = pm.delayed(np.cos(t), self.size * np.cos(x) ** 2, longest=2)
        return {"x": of_time - own - 0.1 * shared}


@pytest.mark.parametrize("backend", ["tape", "native"])
@pytest.mark.parametrize("count", [3, 70])
def test_each_group_has_its_own_lag(count, backend):
    sizes, start = np.linspace(0, 1.7, count), np.linspace(-1, 1, count)
    model = Groups(size=sizes, longest=sizes + 0.1)
    found = end(model, 4, start, 0.1, backend=backend)
    for k in (0, 1, count - 1):
        assert found[k] == end(Groups(size=sizes[k]), 4, start[k], 0.1)
    rows = end(model, 4, start, 0.1, backend=backend, vary={"longest": [sizes + 0.1] * 32})
    np.testing.assert_array_equal(rows, np.tile(found, (32, 1)))


@pytest.mark.parametrize("sigma", [0.0, 0.3])
def test_lanes_back_ends_and_the_longest_lag_change_no_bit(sigma):
    sizes, model = np.linspace(0, 1.4, 35), Wandering(sigma=sigma)
    vary = {"size": sizes, "longest": 2 * sizes + np.resize([0.0, 0.01, 3.0], 35)}
    options = {"dt": 0.1, "seed": 1, "t_eval": np.linspace(0, 8, 12)}
    tape, native = (
        pm.simulate(model, 8, {"x": np.cos}, vary=vary, backend=backend, **options)
        for backend in ("tape", "native")
    )
    for row in (0, 1, 17, 34):
        for backend in ("tape", "native"):
            one = model.replace(size=sizes[row])
            alone = pm.simulate(one, 8, {"x": np.cos}, backend=backend, **options)
            for name in ("x", "seen"):
                np.testing.assert_array_equal(tape[name][row], alone[name])
                np.testing.assert_array_equal(native[name][row], alone[name])


def test_noise_elsewhere_leaves_the_mean_of_a_linear_model():
    model = model_of(
        lambda p, t, x: p.sigma * pm.noise("w") - pm.delayed(x, np.sin(t) ** 2, longest=1),
        sigma=0.2,
    )
    paths = end(model, 3, 1.0, 0.05, paths=4000, seed=0)
    mean = end(model.replace(sigma=0.0), 3, 1.0, 0.05, method="euler")
    assert abs(paths.mean() - mean) < 4 * stats.sem(paths) < 0.03


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (Wandering(), np.cos),
        (Wandering(sigma=0.3), 1.0),
        (Groups(size=np.linspace(0, 1, 70), longest=np.linspace(0, 2, 70)), np.ones(70)),
    ],
)
def test_a_stored_run_resumes_with_the_same_bits(model, start, tmp_path):
    whole = pm.simulate(model, 8, {"x": start}, dt=0.1, seed=2)
    pm.simulate(model, 4, {"x": start}, dt=0.1, seed=2, resumable=True).save(tmp_path / "half.npz")
    rest = pm.resume(model, pm.load(tmp_path / "half.npz"), 8)
    np.testing.assert_array_equal(rest["x"][..., -1], whole["x"][..., -1])


def test_another_lag_does_not_resume():
    first, second = (
        model_of(rate)
        for rate in (
            lambda p, t, x: -pm.delayed(x, np.sin(t) ** 2, longest=1),
            lambda p, t, x: -pm.delayed(x, np.cos(t) ** 2, longest=1),
        )
    )
    with pytest.raises(pm.InputError, match="equations"):
        pm.resume(second, pm.simulate(first, 2, {"x": 1.0}, dt=0.1, resumable=True), 4)


CLOCK = model_of(
    lambda p, t, x: 1.0,
    lambda p, t, x: pm.delayed(x, p.lag, longest=p.longest),
    lag=1.0,
    longest=3.0,
)


def test_an_event_or_a_forcing_changes_the_lag():
    history = {"x": lambda t: t}
    found = pm.simulate(
        CLOCK, 4, history, dt=0.25, events=[pm.events.Set(time=2, parameter="lag", value=2.5)]
    )
    np.testing.assert_allclose(found["seen"], found.t - np.where(found.t < 2, 1, 2.5), atol=1e-12)
    season = pm.forcing.Seasonal(1.0, 0.5, period=3)
    found = pm.simulate(CLOCK.replace(lag=season), 4, history, dt=0.05)
    np.testing.assert_allclose(found["seen"], found.t - season(found.t), atol=1e-12)
    with pytest.raises((pm.InputError, pm.ModelError), match="longest"):
        pm.simulate(
            CLOCK,
            4,
            history,
            dt=0.25,
            events=[pm.events.Set(time=2, parameter="longest", value=2.5)],
        )


@pytest.mark.parametrize("backend", ["tape", "native"])
@pytest.mark.parametrize(
    ("lag", "text"),
    [
        (lambda t, x: t, "is 2.25 at t = 2.25, outside [0, longest = 2]"),
        (lambda t, x: 1 - x, "is -0.25 at t = 1.25, outside [0, longest = 2]"),
        (lambda t, x: np.sqrt(1 - x), "nan at t = 1.25"),
    ],
)
def test_a_lag_out_of_range_stops_the_run(lag, text, backend):
    model = model_of(
        lambda p, t, x: 1 + 1e-300 * np.minimum(pm.delayed(x, lag(t, x), longest=2), 1)
    )
    with pytest.raises(pm.SimulationError, match=re.escape(text)):
        end(model, 5, 0.0, 0.5, backend=backend)


def test_a_stray_lag_names_its_row_also_in_an_output():
    with pytest.raises(pm.SimulationError, match=r"is 3\.5 at t = 0 in row 37 of vary"):
        end(CLOCK, 5, 0.0, 0.5, vary={"lag": np.where(np.arange(40) == 37, 3.5, 1.0)})


def test_a_nested_lag_is_checked_over_the_history():
    model = model_of(lambda p, t, x: -pm.delayed(pm.delayed(x, t + 0.5, longest=9), 2))
    with pytest.raises(pm.SimulationError, match=r"at t = -.*history"):
        end(model, 1, 1.0, 0.5)


@pytest.mark.parametrize(
    ("term", "text"),
    [
        (lambda t, x: pm.delayed(x, 1 + x), "speed=.*longest="),
        (lambda t, x: pm.delayed(x, x, 0.1, longest=2), "mortality=.*pm.transition"),
        (lambda t, x: pm.delayed(x, x, longest=-2), "longest = -2"),
        (lambda t, x: pm.delayed(x, x, longest=np.inf), "longest = inf"),
        (lambda t, x: pm.delayed(x, x, longest=2 + t), "longest=.*changes"),
        (lambda t, x: pm.delayed(x, pm.noise("w"), longest=2), "noise"),
        (lambda t, x: pm.delayed(x, lambda s: 1, longest=2), r"lag\(t\)"),
        (lambda t, x: pm.delayed(x, pm.delays.Gamma(mean=1, sd=1), longest=2), "distribution"),
        (lambda t, x: pm.delayed(x, x, longest=1e15), "limit"),
    ],
)
def test_bad_input(term, text):
    with pytest.raises((pm.InputError, pm.ModelError), match=text):
        end(model_of(lambda p, t, x: term(t, x)), 1, 1.0, 0.1)


def test_a_bad_longest_parameter_is_named():
    with pytest.raises(pm.InputError, match="longest"):
        end(Wandering(), 1, 1.0, 0.1, vary={"longest": [3.0, -1.0]})
    declared = {"__annotations__": {"longest": pm.Delay}, "longest": 3.0}
    law = type("Random", (Wandering,), declared)(longest=pm.delays.Uniform(2, 3))
    with pytest.raises(pm.ModelError, match="longest"):
        end(law, 1, 1.0, 0.1)


class Reported(pm.Model):
    """x = t, and cases come at the rate x(t - share t) = (1 - share) t."""

    states = ("x",)
    share: float = 0.25

    def equations(self, t, state):
        pm.flow("cases", pm.delayed(state.x, self.share * t, longest=5))
        return {"x": 1.0}


def test_counts():
    edges = np.arange(11.0)
    counts = pm.count_flow(Reported(), "cases", edges, {"x": 0.0}, dt=0.1)
    np.testing.assert_allclose(counts.values, 0.75 * np.diff(edges**2) / 2, rtol=1e-10)


def test_a_summary_is_that_of_the_paths():
    run = {"dt": 0.1, "paths": 40, "seed": 3, "t_eval": [2.0, 4.0]}
    summary = pm.summarize(Wandering(sigma=0.3), 4, {"x": 1.0}, **run)
    paths = pm.simulate(Wandering(sigma=0.3), 4, {"x": 1.0}, **run)
    np.testing.assert_allclose(summary.mean["seen"], paths["seen"].mean(axis=0), rtol=1e-12)
    with pytest.raises(pm.SimulationError, match=r"on path \d+ \(seed 3\), outside"):
        pm.summarize(Wandering(sigma=0.3, longest=1.0), 4, {"x": 1.0}, **run)


def test_a_fit_passes_over_lags_that_are_out_of_range():
    edges = np.arange(11.0)
    noise = np.resize([0.01, -0.01], 10)
    exposure = np.diff(edges**2) / 2
    data = 0.6 * exposure + noise
    # Above a share of 0.5, the lag outgrows its longest.
    bounds = {"share": (0.0, 0.9)}
    found = pm.fit(Reported(), data, {"x": 0.0}, bounds, dt=0.1, edges=edges, errors="normal")
    least_squares = 1 - data @ exposure / (exposure @ exposure)
    assert found.model.share == pytest.approx(least_squares, abs=1e-5)


def test_an_inflow_to_a_timed_state_needs_no_lag_before_the_start():
    class Waiting(pm.Model):
        states = ("x", "E", "I")

        def equations(self, t, state):
            return {"x": 1.0}

        def transitions(self, t, state):
            seen = pm.delayed(state.x, t / 4, longest=5)
            return [pm.transition(None, "E", inflow=seen), pm.transition("E", "I", after=2)]

    found = pm.simulate(Waiting(), 6, {"x": 0.0, "E": 0.0, "I": 0.0}, dt=0.1)
    assert found["I"][-1] == pytest.approx(0.75 * 4**2 / 2)


def looked_up_rates(t, adults):
    """Births and a speed of development."""
    seen = pm.delayed(adults, 0.2 * t / (1 + adults), longest=4)
    return 1 + seen, 1 + 0.5 * pm.delayed(np.sin(adults), 1 + np.cos(t), longest=2)


class Queued(pm.Model):
    states = ("L", "A")

    def transitions(self, t, state):
        births, speed = looked_up_rates(t, state.A)
        return [
            pm.transition(None, "L", inflow=births),
            pm.transition("L", "A", after=pm.delays.Gamma(mean=4, sd=2), speed=speed),
            pm.transition("A", None, rate=1.0),
        ]


class Chained(pm.Model):
    states = ("L", "A")

    def equations(self, t, state):
        births, speed = looked_up_rates(t, state.A)
        leaving = speed * state.L
        entering = np.stack([births, *leaving[:-1]])
        return {"L": entering - leaving, "A": leaving[-1] - state.A}


def test_look_ups_may_feed_and_pace_a_queue():
    expected = pm.simulate(Chained(), 15, {"L": np.zeros(4), "A": 1.0}, dt=0.02)["A"]
    found = pm.simulate(Queued(), 15, {"L": 0.0, "A": 1.0}, dt=0.02)["A"]
    np.testing.assert_allclose(found, expected, atol=2e-4)
    half = pm.simulate(Queued(), 7, {"L": 0.0, "A": 1.0}, dt=0.02, resumable=True)
    assert pm.resume(Queued(), half, 15)["A"][-1] == found[-1]
    with pytest.raises(pm.SimulationError, match=r"is -0.1 at t = -1, outside"):
        pm.simulate(Queued(), (-1, 1), {"L": 0.0, "A": 1.0}, dt=0.1)
