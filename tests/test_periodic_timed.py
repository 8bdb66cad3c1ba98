"""R0 and the Floquet exponent of timed states that follow the seasons, and of periodic lags.

A gamma wait of whole shape is a chain of stages, so SciPy gives its monodromy matrix. For a fixed
wait, what one infection is worth at each time is iterated on a fine grid.
"""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from scipy.sparse.linalg import LinearOperator, eigs

import pymal as pm
from pymal import transition

YEAR = 365.0
TURN = 2 * np.pi / YEAR


def warmth(t, mean=3.5):
    return np.maximum(0, mean + 9 * np.sin(TURN * t))


def contact(t):
    return 1 + 0.5 * np.cos(TURN * t)


def dying(t):
    return 0.01 + 0.004 * np.sin(TURN * t + 1)


def flow_of_a_year(rates, start, mean=3.5):
    """From t = 0 to a year, stopping where the winter begins and ends."""
    late = np.arcsin(min(mean / 9, 1)) / TURN
    for span in [(0, YEAR / 2 + late), (YEAR / 2 + late, YEAR - late), (YEAR - late, YEAR)]:
        start = solve_ivp(rates, span, start, "DOP853", rtol=1e-11, atol=1e-16).y[:, -1]
    return start


def exponent_of(matrix, mean=3.5):
    size = len(matrix(0.0))
    end = flow_of_a_year(
        lambda t, x: (matrix(t) @ x.reshape(size, -1)).ravel(), np.eye(size).ravel(), mean
    )
    return np.log(np.abs(np.linalg.eigvals(end.reshape(size, -1))).max()) / YEAR


def chain(exits, deaths):
    """The matrix of stages in series."""
    exits = np.asarray(exits, dtype=float)
    return np.diag(-exits - deaths) + np.diag(exits[:-1], -1)


def assert_agrees(model, exponent, rel=1e-7):
    """`exponent(share)` is the Floquet exponent with that share of the new infections."""
    assert -pm.extinction_rate(model).value == pytest.approx(exponent(1.0), rel=rel, abs=rel / YEAR)
    r0 = pm.r0(model)
    assert exponent(1 / (r0 * (1 - rel))) > 0 > exponent(1 / (r0 * (1 + rel)))


class Parasites(pm.Model):
    states = ("Sh", "Ih", "Sm", "Em", "Im")
    infected = ("Ih", "Em", "Im")
    T: float = pm.forcing.Seasonal(23.5, 3.5 / 23.5)
    m: float = 8.0

    def transitions(self, t, state):
        T = self.T
        a = 0.000203 * T * (T - 11.7) * np.sqrt(42.3 - T)
        mu = -np.log(-0.000828 * T**2 + 0.0367 * T + 0.522)
        speed = 0.000111 * T * np.maximum(T - 14.7, 0) * np.sqrt(34.4 - T)
        return [
            transition("Sh", "Ih", rate=pm.infection(self.m * a * 0.5 * state.Im)),
            transition("Ih", "Sh", rate=0.01),
            transition(None, "Sm", inflow=mu),
            transition("Sm", "Em", rate=pm.infection(0.15 * a * state.Ih)),
            transition("Em", "Im", after=1.0, speed=speed),
            transition(("Sm", "Em", "Im"), None, rate=mu),
        ]

    def disease_free(self):
        return {"Sh": 1.0, "Sm": 1.0}


class Latent(pm.Model):
    states = ("E", "I")
    infected = ("E", "I")
    beta: float = 0.12
    mean: float = 3.5
    wait: pm.Delay = 105.0

    def speed(self, t):
        return warmth(t, self.mean)

    def transitions(self, t, state):
        return [
            transition(None, "E", inflow=pm.infection(self.beta * contact(t) * state.I)),
            transition("E", "I", after=self.wait, speed=self.speed(t)),
            transition("E", None, rate=dying(t)),
            transition("I", None, rate=0.05),
        ]


def latent_chain(model, shape):
    def matrix(t, share):
        exit_rate = shape * model.speed(t) / model.wait.expectation
        found = chain([exit_rate] * shape + [0.05], np.r_[[dying(t)] * shape, 0])
        found[0, -1] += share * model.beta * contact(t)
        return found

    return lambda share: exponent_of(lambda t: matrix(t, share), model.mean)


def worth(stages, growth=0.0, beta=0.12, infectious=0.0, count=2**17):
    """The spectral radius under `growth` of `Latent` with these (speed, fixed wait) in series.

    Those in the stages infect too, `infectious` times as much.
    """
    step = YEAR / count
    edges = step * np.arange(4 * count + 1)
    middles = edges[:-1] + step / 2

    def integral(rates):
        return np.r_[0, np.cumsum(rates) * step]

    entries = exits = middles[:count]
    for speed, wait in stages:
        gained = integral(speed(middles))
        exits = np.interp(np.interp(exits, edges, gained) + wait, gained, edges)
    losses = integral(dying(middles) + growth)
    before, after = np.interp(entries, edges, losses), np.interp(exits, edges, losses)
    kept, alive = np.exp(-(0.05 + growth) * step), np.exp(-(losses[1:] + losses[:-1]) / 2)
    infecting = beta * contact(entries)

    def generation(values):
        caused = np.tile(infecting * values, 4)
        ahead = lfilter([step * kept**0.5], [1, -kept], caused[::-1])[::-1]
        new = np.exp(before - after) * np.interp(exits % YEAR, edges[:-1], ahead)
        if infectious:
            so_far = np.cumsum(np.r_[caused * alive, 0][::-1])[::-1] * step
            within = np.interp(entries, edges, so_far) - np.interp(exits, edges, so_far)
            new += infectious * np.exp(before) * within
        return new

    return radius(generation, count)


def radius(operator, count):
    matrix = LinearOperator((count, count), operator, dtype=float)
    return eigs(matrix, 1, which="LR", v0=np.ones(count), ncv=12, tol=1e-9)[0][0].real


def test_parasites_that_ripen_with_the_weather():
    assert pm.r0(Parasites(), "cycle") == pytest.approx(15.372614, abs=1e-6)


def test_a_winter_that_kills_all_mosquitoes_is_bridged_by_people():
    model = pm.models.ThermalRossMacdonald(temperature=pm.forcing.Seasonal(14.0, 12 / 14))
    count = 2**17
    step = YEAR / count
    edges = step * np.arange(3 * count + 1)
    T = 14 + 12 * np.cos(TURN * (edges[:-1] + step / 2))
    a = 0.000203 * T * np.maximum(T - 11.7, 0) * np.sqrt(42.3 - T)
    losses = np.r_[0, np.cumsum(-np.log(-0.000828 * T**2 + 0.0367 * T + 0.522)) * step]
    speed = 0.000111 * T * np.maximum(T - 14.7, 0) * np.sqrt(34.4 - T)
    gained, entries = np.r_[0, np.cumsum(speed) * step], edges[:count] + step / 2
    exits = np.interp(np.interp(entries, edges, gained) + 1, gained, edges)
    biting = 8 * 0.5 * a * np.exp(-(losses[1:] + losses[:-1]) / 2) * step

    def cycle(people):
        ahead = np.cumsum(np.r_[biting * np.tile(people, 3), 0][::-1])[::-1]
        mosquitoes = np.interp(exits, edges, ahead) * np.exp(np.interp(entries, edges, losses))
        caused, kept = np.tile(0.15 * a[:count] * mosquitoes, 7)[::-1], np.exp(-0.01 * step)
        return (lfilter([step], [1, -kept], caused) - step * caused / 2)[::-1][:count]

    assert pm.r0(model, "cycle") == pytest.approx(radius(cycle, count), rel=1e-5)


def test_a_wait_of_many_years_leaves_only_recovery():
    model = pm.models.ThermalRossMacdonald(temperature=pm.forcing.Seasonal(12.0, 0.25))
    assert pm.r0(model) == pytest.approx(0, abs=1e-30)
    assert pm.extinction_rate(model).value == pytest.approx(model.r)


def test_threshold_and_sensitivity_follow_from_r0_being_linear_in_the_mosquitoes():
    assert pm.threshold(Parasites(), "m") == pytest.approx(8 / 15.372614, rel=1e-7)
    assert pm.sensitivity(Parasites(), per="cycle")["m"] == pytest.approx(1.0, abs=1e-7)


@pytest.mark.parametrize(("mean", "shape"), [(3.5, 4), (3.5, 1), (12.0, 3), (-3.0, 2)])
def test_a_gamma_wait_is_its_chain_of_stages(mean, shape):
    model = Latent(mean=mean, wait=pm.delays.Gamma(mean=105.0, sd=105 / shape**0.5))
    assert_agrees(model, latent_chain(model, shape))


@pytest.mark.parametrize("wait", [105.0, 2_500.0])
def test_a_winters_cohort_leaves_a_fixed_wait_at_one_instant(wait):
    model, stages = Latent(wait=wait), [(warmth, wait)]
    assert pm.r0(model) == pytest.approx(worth(stages), rel=1e-5)
    assert worth(stages, -pm.extinction_rate(model).value) == pytest.approx(1, rel=1e-5)


class Series(Latent):
    states = ("E", "F", "G", "I")
    infected = states
    second: float = 3.5
    infectious: float = 0.0

    def transitions(self, t, state):
        sources = state.I + self.infectious * (state.E + state.F + state.G)
        return [
            transition(None, "E", inflow=pm.infection(self.beta * contact(t) * sources)),
            transition("E", "F", after=30.0, speed=warmth(t)),
            transition("F", "G", after=50.0, speed=warmth(t, self.second)),
            transition("G", "I", after=25.0, speed=warmth(t)),
            transition(("E", "F", "G"), None, rate=dying(t)),
            transition("I", None, rate=0.05),
        ]


def test_fixed_waits_in_series_at_one_speed_add_up():
    assert pm.r0(Series()) == pytest.approx(pm.r0(Latent()), rel=1e-7)


@pytest.mark.heavy
@pytest.mark.parametrize("infectious", [0.0, 0.2])
def test_fixed_waits_in_series_with_winters_of_their_own(infectious):
    model = Series(second=-1.0, infectious=infectious)
    stages = [(warmth, 30.0), (lambda t: warmth(t, -1.0), 50.0), (warmth, 25.0)]
    assert pm.r0(model) == pytest.approx(worth(stages, infectious=infectious), rel=1e-5)
    growth = -pm.extinction_rate(model).value
    assert worth(stages, growth, infectious=infectious) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    "wait",
    [
        pm.delays.Uniform(80.0, 130.0),
        pm.delays.Gamma(mean=105.0, sd=150.0),
        pm.delays.Gamma(mean=105.0, sd=1.0),
    ],
)
def test_whatever_the_wait_nobody_is_lost_in_a_winter(wait):
    class Immortal(Latent):
        def transitions(self, t, state):
            return [
                transition(None, "E", inflow=pm.infection(self.beta * state.I)),
                transition("E", "I", after=self.wait, speed=warmth(t)),
                transition("I", None, rate=0.05),
            ]

    assert pm.r0(Immortal(wait=wait)) == pytest.approx(0.12 / 0.05, rel=1e-7)


@pytest.mark.heavy
def test_the_sensitivity_to_the_length_of_the_winter():
    model = Latent(wait=pm.delays.Gamma(mean=105.0, sd=105 / 2**0.5))
    low, here, high = (latent_chain(model.replace(mean=3.5 * f), 2)(1.0) for f in (0.999, 1, 1.001))
    index = pm.sensitivity(model, "extinction_rate")["mean"]
    assert index == pytest.approx((high - low) / 0.002 / here, rel=1e-5)


def test_the_sensitivity_to_a_fixed_wait_moves_the_impulse():
    low, high = (np.log(pm.r0(Latent(wait=105.0 * f))) for f in (0.99, 1.01))
    assert pm.sensitivity(Latent())["wait"] == pytest.approx((high - low) / 0.02, rel=1e-3)


def test_where_nothing_ever_ripens_r0_is_0_and_the_waiting_only_die():
    assert pm.r0(Latent(mean=-10.0)) == 0
    assert pm.extinction_rate(Latent(mean=-10.0)).value == pytest.approx(0.01)
    assert pm.r0(Parasites(T=pm.forcing.Seasonal(13.0, 0.05)), "cycle") == 0


def test_a_wait_that_leads_nowhere_bounds_the_extinction_rate():
    class Ward(Latent):
        def transitions(self, t, state):
            return [
                transition(None, "I", inflow=pm.infection(0.01 * state.I)),
                transition("I", "E", rate=0.2),
                transition("E", None, after=pm.delays.Gamma(mean=50.0, sd=50.0), speed=contact(t)),
            ]

    assert pm.extinction_rate(Ward()).value == pytest.approx(1 / 50)


def test_a_table_of_daily_temperatures():
    days = np.arange(365.0)
    degrees = 3.5 + 9 * np.sin(TURN * days) + np.random.default_rng(1).normal(0, 1, 365)

    class Daily(Latent):
        def speed(self, t):
            return np.maximum(self.mean, 0)

    def speed(t):
        return np.maximum(np.interp(t, days, degrees, period=YEAR), 0)

    model = Daily(mean=pm.forcing.Table(days, degrees, period=YEAR))
    assert pm.r0(model) == pytest.approx(worth([(speed, 105.0)]), rel=1e-5)


@pytest.mark.heavy
def test_groups_have_speeds_of_their_own():
    mixing, means = np.array([[0.1, 0.03], [0.01, 0.14]]), np.array([3.5, 12.0])

    class Valleys(pm.Model):
        states = infected = ("E", "I")

        def sizes(self):
            return {"E": 2, "I": 2}

        def transitions(self, t, state):
            wait = pm.delays.Gamma(mean=105.0, sd=105 / 2**0.5)
            return [
                transition(None, "E", inflow=pm.infection(contact(t) * (mixing @ state.I))),
                transition("E", "I", after=wait, speed=warmth(t, means)),
                transition("E", None, rate=dying(t)),
                transition("I", None, rate=0.05),
            ]

    def matrix(t, share):
        found = np.zeros((6, 6))
        for k, rate in zip((0, 3), 2 * warmth(t, means) / 105, strict=True):
            found[k : k + 3, k : k + 3] = chain([rate, rate, 0.05], dying(t) * np.r_[1, 1, 0])
        found[::3, 2::3] += share * contact(t) * mixing
        return found

    assert_agrees(Valleys(), lambda share: exponent_of(lambda t: matrix(t, share)))


class Larvae(pm.Model):
    """Adults spread an infection of which each case lasts 20 days."""

    states = ("L", "A", "I")
    infected = ("I",)
    wait: pm.Delay = pm.delays.Gamma(mean=105.0, sd=52.5)
    crowding: float = 0.001

    def speed(self, t, state):
        return warmth(t)

    def transitions(self, t, state):
        return [
            transition(None, "L", inflow=2 * state.A),
            transition("L", "A", after=self.wait, speed=self.speed(t, state)),
            transition("L", None, rate=0.02 + self.crowding * state.L),
            transition("A", None, rate=0.1),
            transition(None, "I", inflow=pm.infection(0.001 * state.A * state.I)),
            transition("I", None, rate=0.05),
        ]


def settled_mean(rates, start):
    """The mean over a year of the last state, once the cycle has settled."""
    for _ in range(60):
        end = flow_of_a_year(lambda t, x: np.r_[rates(t, x[:-1]), x[-2]], np.r_[start, 0])
        if np.allclose(end[:-1], start, rtol=1e-10, atol=0):
            return end[-1] / YEAR
        start = end[:-1]
    raise AssertionError("The reference did not settle.")


@pytest.mark.heavy
def test_larvae_that_die_of_their_own_crowding():
    def rates(t, x):
        deaths = np.r_[[0.02 + 0.001 * x[:4].sum()] * 4, 0]
        return chain([4 * warmth(t) / 105] * 4 + [0.1], deaths) @ x + np.r_[2 * x[4], 0, 0, 0, 0]

    adults = settled_mean(rates, np.full(5, 10.0))
    assert pm.r0(Larvae()) == pytest.approx(0.001 * adults / 0.05, rel=1e-7)


@pytest.mark.heavy
def test_crowded_larvae_with_a_fixed_wait_are_those_of_a_simulation():
    model = Larvae(wait=105.0)
    run = pm.simulate(model, 8 * YEAR, {"L": 50.0, "A": 10.0, "I": 0.0}, dt=1 / 32)
    adults = run["A"][run.t > 7 * YEAR].mean()
    assert pm.r0(model) == pytest.approx(0.001 * adults / 0.05, rel=1e-3)


def test_a_closed_population_keeps_the_size_that_was_given():
    class Vaccinated(pm.Model):
        states = ("V", "S", "I")
        infected = ("I",)

        def transitions(self, t, state):
            return [
                transition("S", "V", rate=0.02 * contact(t)),
                transition("V", "S", after=pm.delays.Gamma(mean=200.0, sd=200 / 2**0.5)),
                transition("S", "I", rate=pm.infection(0.001 * state.I)),
                transition("I", "S", rate=0.05),
            ]

        def disease_free(self):
            return {"S": 1000.0, "V": 0.0}

    def rates(t, x):
        flows = np.r_[0.01, 0.01, 0.02 * contact(t)] * x
        return np.roll(flows, 1) - flows

    susceptible = settled_mean(rates, np.r_[0.0, 0.0, 1000.0])
    assert pm.r0(Vaccinated()) == pytest.approx(0.001 * susceptible / 0.05, rel=1e-7)


def test_a_speed_that_follows_an_uninfected_state_is_a_periodic_speed():
    class Pond(pm.Model):
        states = ("E", "I", "W")
        infected = ("E", "I")

        def equations(self, t, state):
            # Its periodic solution is 13.5 + 9 sin(TURN t).
            return {
                "W": 9 * TURN * np.cos(TURN * t) + 0.1 * (13.5 + 9 * np.sin(TURN * t) - state.W)
            }

        def transitions(self, t, state):
            return [
                transition(None, "E", inflow=pm.infection(0.12 * contact(t) * state.I)),
                transition("E", "I", after=105.0, speed=np.maximum(state.W - 10, 0)),
                transition("E", None, rate=dying(t)),
                transition("I", None, rate=0.05),
            ]

    assert pm.r0(Pond()) == pytest.approx(pm.r0(Latent()), rel=1e-6)


def test_a_speed_that_its_own_state_sets_is_refused_by_name():
    class Hungry(Larvae):
        def speed(self, t, state):
            return warmth(t) / (1 + state.L / 100)

    with pytest.raises(pm.AnalysisError, match=r"speed of .*L -> A.* depends on states"):
        pm.r0(Hungry())


def test_a_speed_that_turns_negative_is_refused_with_the_time():
    class Backwards(Latent):
        def speed(self, t):
            return 3.5 + 9 * np.sin(TURN * t)

    with pytest.raises(pm.InputError, match=r"speed of .*E -> I.* is -.* at t = 2"):
        pm.r0(Backwards())


def test_a_cycle_of_waits_is_refused_by_name():
    class Round(Latent):
        def transitions(self, t, state):
            return [
                transition(None, "E", inflow=pm.infection(0.01 * state.I)),
                transition("E", "I", after=10.0, speed=contact(t)),
                transition("I", "E", after=10.0),
                transition(("E", "I"), None, rate=0.05),
            ]

    with pytest.raises(pm.AnalysisError, match="timed states E, I pass everyone round"):
        pm.r0(Round())


class Looking(pm.Model):
    """New infections follow those of a while before."""

    states = infected = ("I",)
    longest: float = 60.0

    def lag(self, t):
        return 20 + 10 * np.sin(TURN * t)

    def equations(self, t, state):
        earlier = pm.delayed(contact(t) * state.I, self.lag(t), longest=self.longest)
        return {"I": pm.infection(0.07 * earlier) - 0.05 * state.I}


def looked_back(lag, growth, count=2**15):
    """The spectral radius of `Looking` under `growth`, on a grid."""
    step = YEAR / count
    times, kept = step * np.arange(count), np.exp(-(0.05 + growth) * step)
    middles = times - step / 2
    then = middles - lag(middles)
    weights = 0.07 * contact(then) * np.exp(-growth * lag(middles))

    def generation(values):
        new = weights * np.interp(then % YEAR, np.r_[times, YEAR], np.r_[values, values[0]])
        return lfilter([step * kept**0.5], [1, -kept], np.tile(new, 3))[-count:]

    return radius(generation, count)


class Kinked(Looking):
    def lag(self, t):
        return 5 + 4 * warmth(t)


class Outrunning(Looking):
    def lag(self, t):
        return 30 + 25 * np.sin(4 * TURN * t)


@pytest.mark.parametrize("model", [Looking(), Kinked(), Outrunning()])
def test_a_periodic_lag(model):
    assert pm.r0(model) == pytest.approx(looked_back(model.lag, 0.0), rel=1e-6)
    assert looked_back(model.lag, -pm.extinction_rate(model).value) == pytest.approx(1, rel=1e-6)


def test_a_lag_beyond_the_longest_is_refused():
    with pytest.raises(pm.InputError, match=r"lag of a look-up is 2.* at t = .*longest = 25"):
        pm.r0(Looking(longest=25.0))


@pytest.mark.heavy
def test_eggs_crowded_larvae_and_pupae_in_series():
    class Life(pm.Model):
        states = ("G", "L", "P", "Sm", "Em", "Im", "Ih")
        infected = ("Em", "Im", "Ih")

        def transitions(self, t, state):
            def ripens(source, target, mean):
                wait = pm.delays.Gamma(mean=mean, sd=mean / 2**0.5)
                return transition(source, target, after=wait, speed=warmth(t, 6.0))

            return [
                transition(None, "G", inflow=5 * (state.Sm + state.Em + state.Im)),
                ripens("G", "L", 20.0),
                ripens("L", "P", 80.0),
                ripens("P", {"Sm": 0.5, None: 0.5}, 20.0),
                transition(("G", "P", "Ih"), None, rate=0.02),
                transition("L", None, rate=0.02 + 1e-4 * state.L),
                transition(("Sm", "Em", "Im"), None, rate=0.1),
                transition("Sm", "Em", rate=pm.infection(0.1 * state.Ih)),
                ripens("Em", "Im", 100.0),
                transition(None, "Ih", inflow=pm.infection(1e-3 * state.Im)),
            ]

    def rates(t, x):
        speed, crowded = warmth(t, 6.0), 0.02 + 1e-4 * (x[2] + x[3])
        exits = np.r_[speed / np.repeat([10, 40, 10], 2), 0.1]
        life = chain(exits, np.r_[0.02, 0.02, crowded, crowded, 0.02, 0.02, 0])
        life[6, 5], life[0, 6] = speed / 20, 5
        infection = chain([speed / 50, speed / 50, 0, 0.02], np.r_[0.1, 0.1, 0.1, 0])
        infection[3, 2], infection[0, 3] = 1e-3, 0.1 * x[6]
        return np.r_[life @ x[:7], (infection @ x[7:].reshape(4, 4)).ravel()]

    end = np.full(7, 100.0)
    for _ in range(4):
        end = flow_of_a_year(rates, np.r_[end[:7], np.eye(4).ravel()], 6.0)
    growth = np.log(np.abs(np.linalg.eigvals(end[7:].reshape(4, 4))).max()) / YEAR
    assert -pm.extinction_rate(Life()).value == pytest.approx(growth, rel=1e-7)
