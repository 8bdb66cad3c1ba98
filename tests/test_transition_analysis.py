"""The analysis at equilibria of models with timed states.

The oracle is the chain of stages that a gamma wait of whole shape is: an ordinary differential
equation, written here in NumPy, with its Jacobian by complex steps.
"""

import numpy as np
import pytest
from scipy.optimize import brentq, fsolve
from scipy.special import lambertw

import pymal as pm
from pymal.delays import Gamma


def gamma(shape, mean):
    return Gamma(mean=mean, sd=mean / shape**0.5)


def chain(stages, inflow, mean, speed, mortality):
    """The rates of the stages, and the flow out of the last."""
    passing = len(stages) * speed / mean * stages
    return np.r_[inflow, passing[:-1]] - passing - mortality * stages, passing[-1]


def jacobian(rates, x):
    return np.array([rates(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))]).T


def settle(rates, guess):
    x = fsolve(rates, guess, fprime=lambda x: jacobian(rates, x), full_output=True)[0]
    for _ in range(5):
        x = x - np.linalg.solve(jacobian(rates, x), rates(x))
    assert np.abs(rates(x)).max() < 1e-10
    return x


def assert_roots(found, matrix):
    values = np.linalg.eigvals(matrix)
    values = values[values.real >= found.bound]
    assert len(values) == len(found.roots) > 0
    for value in values:
        assert np.abs(found.roots - value).min() < 1e-8


class Vectors(pm.Model):
    """Crowding kills and slows larvae. Adults crowd each other, and slow their parasites."""

    states = ("L", "S", "E", "I", "H")
    infected = ("E", "I", "H")
    eggs: float = 2.0
    crowding: float = 0.001
    slowing: float = 0.002
    g: float = 0.08
    jostling: float = 1e-4
    warmth: float = 1.5
    beta: float = 0.004
    bite: float = 0.2
    larval: pm.Delay = gamma(4, 12.0)
    incubation: pm.Delay = gamma(3, 15.0)

    def transitions(self, t, x):
        adults = x.S + x.E + x.I
        return [
            pm.transition(None, "L", inflow=self.eggs * adults),
            pm.transition("L", "S", after=self.larval, speed=1 / (1 + self.slowing * x.L)),
            pm.transition("L", None, rate=0.05 + self.crowding * x.L),
            pm.transition("S", "E", rate=pm.infection(self.bite * x.H)),
            pm.transition(
                "E", "I", after=self.incubation, speed=self.warmth / (1 + 0.01 * x.I + 1e-3 * x.S)
            ),
            pm.transition(("S", "E", "I"), None, rate=self.g + self.jostling * adults),
        ]

    def equations(self, t, x):
        return {"H": pm.infection(self.beta * x.I * (1 - x.H)) - 0.01 * x.H}


class VectorChain:
    """`Vectors` with L in places 0-3, S in 4, E in 5-7, I in 8 and H in 9."""

    def __init__(self, p):
        self.p = p
        free = settle(lambda y: self.rates(np.r_[y, np.zeros(5)])[:5], np.full(5, 1000.0))
        assert free.min() > 1
        self.free = np.r_[free, np.zeros(5)]
        self.outbreak = jacobian(self.rates, self.free)[5:, 5:]

    def rates(self, x):
        p, larvae, s, i, h = self.p, x[:4].sum(), x[4], x[8], x[9]
        adults = x[4:9].sum()
        death = p.g + p.jostling * adults
        pace, loss = 1 / (1 + p.slowing * larvae), 0.05 + p.crowding * larvae
        young, emerging = chain(x[:4], p.eggs * adults, p.larval.expectation, pace, loss)
        pace = p.warmth / (1 + 0.01 * i + 1e-3 * s)
        latent, ripe = chain(x[5:8], p.bite * h * s, p.incubation.expectation, pace, death)
        people = p.beta * i * (1 - h) - 0.01 * h
        return np.r_[young, emerging - (p.bite * h + death) * s, latent, ripe - death * i, people]

    @property
    def generations(self):
        new = np.zeros((5, 5))
        new[0, 4], new[4, 3] = self.outbreak[0, 4], self.outbreak[4, 3]
        return new @ np.linalg.inv(new - self.outbreak)

    @property
    def r0(self):
        return np.abs(np.linalg.eigvals(self.generations)).max()

    @property
    def extinction_rate(self):
        return -np.linalg.eigvals(self.outbreak).real.max()

    @property
    def endemic(self):
        return settle(self.rates, self.free * np.r_[1, 1, 1, 1, 0.5, np.ones(5)] + INFECTION)

    @staticmethod
    def named(x):
        return {"L": x[:4].sum(), "S": x[4], "E": x[5:8].sum(), "I": x[8], "H": x[9]}


INFECTION = np.r_[np.zeros(5), 5, 4, 3, 8, 0.7]


def test_crowded_and_slowed_waits_have_the_equilibria_and_r0_of_their_chain():
    model = Vectors()
    oracle = VectorChain(model)
    assert pm.disease_free(model) == pytest.approx(oracle.named(oracle.free), rel=1e-11)
    endemic = oracle.named(oracle.endemic)
    assert endemic["I"] > 1
    assert pm.endemic(model) == pytest.approx(endemic, rel=1e-10)
    guess = {name: 1.3 * value for name, value in endemic.items()}
    assert pm.equilibria(model, [guess]) == [pytest.approx(endemic, rel=1e-10)]
    assert pm.r0(model) == pytest.approx(oracle.r0, rel=1e-11)
    assert pm.r0(model, "cycle") == pytest.approx(oracle.r0**2, rel=1e-11)
    assert pm.threshold(model, "beta") == pytest.approx(model.beta / oracle.r0**2, rel=1e-10)
    # One who arrives in E enters its first stage.
    expected = oracle.generations[np.ix_([0, 3, 4], [0, 3, 4])]
    assert pm.next_generation_matrix(model).matrix == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "changes", [{}, {"slowing": 0.0}, {"crowding": 0.0}, {"beta": 1e-4}], ids=str
)
def test_crowded_and_slowed_waits_have_the_roots_of_their_chain(changes):
    model = Vectors(**changes)
    oracle = VectorChain(model)
    assert pm.extinction_rate(model).value == pytest.approx(oracle.extinction_rate, rel=1e-9)
    assert_roots(pm.stability(model, pm.disease_free), jacobian(oracle.rates, oracle.free))
    if oracle.r0 > 1:
        assert_roots(pm.stability(model, pm.endemic), jacobian(oracle.rates, oracle.endemic))


@pytest.mark.parametrize("quantity", ["r0", "extinction_rate", "endemic.E"])
def test_sensitivities_are_those_of_the_chain(quantity):
    model = Vectors()

    def value(name, factor):
        present = getattr(model, name)
        new = present * factor if isinstance(present, float) else present.scaled(factor)
        oracle = VectorChain(model.replace(**{name: new}))
        return oracle.endemic[5:8].sum() if "." in quantity else getattr(oracle, quantity)

    found = pm.sensitivity(model, quantity)
    for name in [
        "eggs",
        "crowding",
        "slowing",
        "g",
        "jostling",
        "warmth",
        "beta",
        "larval",
        "incubation",
    ]:
        index = (value(name, 1 + 1e-5) - value(name, 1 - 1e-5)) / 2e-5 / value(name, 1.0)
        parts = [found[key] for key in found if key.partition(".")[0] == name]
        assert sum(parts) == pytest.approx(index, abs=1e-7), name


def test_a_report_is_whole_and_a_branch_meets_the_threshold():
    model = Vectors()
    report = pm.report(model)
    assert not report.missing and not report.notes
    assert report.endemic_stability.stable and not report.disease_free_stability.stable
    diagram = pm.bifurcation(model, "beta", (1e-4, 0.004), points=6)
    critical = model.beta / VectorChain(model).r0 ** 2
    assert diagram.thresholds == pytest.approx([critical], rel=1e-8)


class Flies(pm.Model):
    states = ("L", "A")
    eggs: float = 5.0
    wait: pm.Delay = 10.0
    crowding: float = 0.01

    def transitions(self, t, x):
        return [
            pm.transition(None, "L", inflow=self.eggs * x.A),
            pm.transition("L", "A", after=self.wait),
            pm.transition("L", None, rate=self.crowding * x.A),
            pm.transition("A", None, rate=0.5),
        ]


def test_a_fixed_wait_with_a_varying_mortality_has_its_closed_forms():
    # A' = eggs A(t - T) exp(-crowding * integral of A) - A / 2, so that with k = ln(2 eggs):
    def characteristic(z, eggs, wait):
        spread = -np.expm1(-z * wait) / (z * wait)
        return z + 0.5 - 0.5 * np.exp(-z * wait) + 0.5 * np.log(2 * eggs) * spread

    adults = np.log(10) / 0.1
    (state,) = pm.equilibria(Flies(), [{"L": 400, "A": 20}])
    assert state == pytest.approx({"L": 5 * 0.9 / 0.01, "A": adults}, rel=1e-12)
    roots = pm.stability(Flies(), state).roots
    assert len(roots) > 3
    assert np.abs(characteristic(roots, 5.0, 10.0)).max() < 1e-10


class Seirs(pm.Model):
    """A closed population."""

    states = ("S", "E", "I", "R")
    infected = ("E", "I")
    beta: float = 0.5
    latency: pm.Delay = 3.0
    immunity: pm.Delay = 40.0
    immune: float = 0.8

    def transitions(self, t, x):
        return [
            pm.transition("S", "E", rate=pm.infection(self.beta * x.I / 1000)),
            pm.transition("E", "I", after=self.latency),
            pm.transition("I", {"R": self.immune, "S": 1 - self.immune}, rate=0.2),
            pm.transition("R", "S", after=self.immunity, speed=2),
        ]

    def disease_free(self):
        return {"S": 1000, "R": 0}


class SeirsByHand(pm.Model):
    states, infected = Seirs.states, Seirs.infected
    beta: float = 0.5
    latency: pm.Delay = 3.0
    immunity: float = 40.0
    disease_free = Seirs.disease_free

    def equations(self, t, x):
        new = pm.infection(self.beta * x.I * x.S / 1000)
        ripe, back = pm.delayed(new, self.latency), pm.delayed(0.16 * x.I, self.immunity / 2)
        rates = back + 0.04 * x.I - new, new - ripe, ripe - 0.2 * x.I, 0.16 * x.I - back
        return dict(zip(self.states, rates, strict=True))


@pytest.mark.parametrize("latency", [3.0, 0.0, pm.delays.Uniform(1, 5)], ids=str)
def test_a_closed_population_counts_those_who_wait_once(latency):
    model = Seirs(latency=latency)
    mean = 3.0 if latency else 0.0
    ill = 600 / (1 + 0.2 * mean + 0.16 * 20)
    expected = {"S": 400, "E": 0.2 * mean * ill, "I": ill, "R": 3.2 * ill}
    assert pm.endemic(model) == pytest.approx(expected, rel=1e-11)
    assert pm.r0(model) == pytest.approx(2.5, rel=1e-12)
    index = pm.sensitivity(model, "endemic.I")["immunity"]
    assert index == pytest.approx(-3.2 * ill / 600, rel=1e-8)


def test_plain_waits_have_the_roots_and_hopf_points_of_their_equations():
    ours, theirs = (pm.stability(m, pm.endemic) for m in (Seirs(), SeirsByHand()))
    assert ours.roots == pytest.approx(theirs.roots, abs=1e-10)
    assert (ours.stable, ours.conserved) == (theirs.stable, 3)
    ours, theirs = (pm.hopf(m, "immunity", (0, 200), points=6) for m in (Seirs(), SeirsByHand()))
    assert (ours.value, ours.frequency) == pytest.approx((theirs.value, theirs.frequency), rel=1e-8)
    growth = lambertw(1.5 * np.exp(0.6)).real / 3 - 0.2
    assert pm.extinction_rate(Seirs()).value == pytest.approx(-growth, rel=1e-11)


class Leaky(pm.Model):
    """A closed population in which infection is the only other way out of protection."""

    states = ("S", "V", "I")
    infected = ("I",)
    beta: float = 0.6

    def transitions(self, t, x):
        force = pm.infection(self.beta * x.I)
        return [
            pm.transition("S", "V", rate=0.05),
            pm.transition("V", "S", after=gamma(3, 20.0)),
            pm.transition("S", "I", rate=force),
            pm.transition("V", "I", rate=0.3 * force),
            pm.transition("I", "S", after=gamma(2, 5.0)),
        ]

    def disease_free(self):
        return {"S": 0.5, "V": 0.5}

    def rates(self, x):
        force = self.beta * x[4:].sum()
        protected, waned = chain(x[1:4], 0.05 * x[0], 20, 1, 0.3 * force)
        ill, well = chain(x[4:], force * (x[0] + 0.3 * x[1:4].sum()), 5, 1, 0)
        return np.r_[waned + well - (0.05 + force) * x[0], protected, ill]


def test_infection_as_the_mortality_of_a_wait_in_a_closed_population():
    model = Leaky()
    assert pm.r0(model) == pytest.approx(0.6 * 0.65 * 5, rel=1e-12)
    x = settle(lambda x: np.r_[x.sum() - 1, model.rates(x)[1:]], [0.3, 0.05, 0.05, 0.05, 0.3, 0.3])
    expected = {"S": x[0], "V": x[1:4].sum(), "I": x[4:].sum()}
    assert pm.endemic(model) == pytest.approx(expected, rel=1e-10)
    found = pm.stability(model, pm.endemic)
    assert found.stable and found.conserved == 1
    assert_roots(found, jacobian(model.rates, x))
    mild = Leaky(beta=0.1)
    found = pm.stability(mild, pm.disease_free)
    assert found.stable and found.conserved == 1
    assert_roots(found, jacobian(mild.rates, np.r_[0.5, [0.5 / 3] * 3, 0, 0]))


class Feeding(pm.Model):
    """Mosquitoes seek (A, C) and rest (B, D) in turn, and are infected as they finish seeking."""

    states = ("A", "B", "C", "D", "H")
    infected = ("C", "D", "H")
    seek: pm.Delay = gamma(2, 1.0)
    rest: pm.Delay = gamma(3, 2.0)
    g: float = 0.1
    beta: float = 0.002
    sigma: float = 0.0

    def transitions(self, t, x):
        caught = pm.infection(0.3 * x.H)
        return [
            pm.transition(None, "A", inflow=10),
            pm.transition("A", {"B": 1 - 0.3 * x.H, "D": caught}, after=self.seek),
            pm.transition("B", "A", after=self.rest),
            pm.transition("C", "D", after=self.seek),
            pm.transition("D", "C", after=self.rest),
            pm.transition(("A", "B", "C", "D"), None, rate=self.g),
        ]

    def equations(self, t, x):
        noise = self.sigma * x.H * pm.noise("recovery")
        return {"H": pm.infection(self.beta * x.C * (1 - x.H)) - 0.02 * x.H + noise}

    def rates(self, x):
        a, b, c, d, (h,) = np.split(x, [2, 5, 7, 10])
        fed_a, rested_b, fed_c, rested_d = 2 * a[-1], 1.5 * b[-1], 2 * c[-1], 1.5 * d[-1]
        inflows = 10 + rested_b, fed_a * (1 - 0.3 * h), rested_d, fed_c + fed_a * 0.3 * h
        parts = zip((a, b, c, d), inflows, (1, 2, 1, 2), strict=True)
        stages = [chain(*part, 1, self.g)[0] for part in parts]
        return np.r_[np.concatenate(stages), self.beta * c.sum() * (1 - h) - 0.02 * h]

    def growth(self):
        free = settle(lambda y: self.rates(np.r_[y, np.zeros(6)])[:5], np.ones(5))
        matrix = jacobian(self.rates, np.r_[free, np.zeros(6)])[5:, 5:]
        return np.linalg.eigvals(matrix).real.max()


def test_a_cycle_of_waits_is_its_chain():
    model = Feeding()
    x = settle(model.rates, np.r_[np.full(10, 10.0), 0.5])
    expected = dict(zip(model.states, map(np.sum, np.split(x, [2, 5, 7, 10])), strict=True))
    assert expected["H"] > 0.1
    assert pm.endemic(model) == pytest.approx(expected, rel=1e-10)
    assert_roots(pm.stability(model, pm.endemic), jacobian(model.rates, x))
    assert pm.extinction_rate(model).value == pytest.approx(-model.growth(), rel=1e-10)
    critical = brentq(lambda beta: Feeding(beta=beta).growth(), 1e-5, 1, xtol=1e-16)
    assert pm.r0(model, "cycle") == pytest.approx(model.beta / critical, rel=1e-9)
    up, down = (Feeding(g=0.1 * (1 + step)).growth() for step in (1e-5, -1e-5))
    index = (up - down) / 2e-5 / model.growth()
    assert pm.sensitivity(model, "extinction_rate")["g"] == pytest.approx(index, rel=1e-7)


def test_a_cycle_of_fixed_waits_has_a_verdict_but_endless_roots():
    model = Feeding(seek=1.0, rest=2.0)
    seeking = 10 / (1 - np.exp(-0.3)) * (1 - np.exp(-0.1)) / 0.1
    assert pm.disease_free(model)["A"] == pytest.approx(seeking, rel=1e-12)
    assert pm.stability(model, pm.endemic).stable
    with pytest.raises(pm.AnalysisError, match="cycle of waits alone"):
        pm.stability(model, pm.endemic, bound=-0.2)


class Patches(pm.Model):
    """Crowded larvae whose adults emerge in the next patch along a ring, or their own."""

    states = ("L", "S", "I")
    infected = ("I",)
    room: np.ndarray
    wait: pm.Delay = gamma(2, 8.0)
    beta: float = 0.01

    def transitions(self, t, x):
        same = np.eye(len(self.room))
        into = 0.7 * same + 0.3 * np.roll(same, 1, axis=0)
        return [
            pm.transition(None, "L", inflow=x.S + x.I),
            pm.transition("L", "S", after=self.wait, speed=1 / (1 + 1e-3 * x.L), into=into),
            pm.transition("L", None, rate=x.L / self.room),
            pm.transition("S", "I", rate=pm.infection(self.beta * (x.I + np.roll(x.I, 1)) / 2)),
            pm.transition(("S", "I"), None, rate=0.1),
        ]

    def rates(self, x):
        first, second, s, i = x.reshape(4, -1)
        larvae, new = first + second, self.beta * (i + np.roll(i, 1)) / 2 * s
        pace, loss = 0.25 / (1 + 1e-3 * larvae), larvae / self.room
        emerging = 0.7 * pace * second + 0.3 * np.roll(pace * second, 1)
        young = s + i - (pace + loss) * first, pace * first - (pace + loss) * second
        return np.concatenate([*young, emerging - new - 0.1 * s, new - 0.1 * i])


@pytest.mark.parametrize("count", [3, pytest.param(70, marks=pytest.mark.heavy)])
def test_arrays_of_timed_states_dense_and_sparse(count):
    model = Patches(room=400 + 100 * np.sin(np.arange(count)))
    x = settle(model.rates, np.repeat([100.0, 40, 10, 80], count))
    first, second, s, i = x.reshape(4, -1)
    state = pm.endemic(model)
    assert np.r_[state["L"], state["S"], state["I"]] == pytest.approx(np.r_[first + second, s, i])
    assert_roots(pm.stability(model, state), jacobian(model.rates, x))
    outbreak = jacobian(model.rates, np.r_[first, second, s + i, 0 * i])[-count:, -count:]
    growth = np.linalg.eigvals(outbreak).real.max()
    assert pm.extinction_rate(model).value == pytest.approx(-growth, rel=1e-9)
    assert pm.r0(model) == pytest.approx(1 + growth / 0.1, rel=1e-9)


class Cold(pm.Model):
    states = ("E", "I")
    infected = states
    speed: float = 0.0
    death: float = 0.1
    sigma: float = 0.0

    def transitions(self, t, x):
        return [
            pm.transition(None, "E", inflow=pm.infection(0.5 * x.I)),
            pm.transition("E", "I", after=10, speed=self.speed),
            pm.transition("E", None, rate=self.death),
            pm.transition("I", None, rate=0.2),
        ]


def test_a_clock_that_stands_still():
    assert pm.r0(Cold()) == 0
    assert pm.extinction_rate(Cold()).value == pytest.approx(0.1)
    assert pm.stability(Cold(), pm.disease_free).roots == pytest.approx([-0.1, -0.2])
    assert pm.threshold(Cold(), "speed") == pytest.approx(1 / np.log(2.5), rel=1e-10)
    with pytest.raises(pm.AnalysisError, match=r"E -> I.*stays for ever"):
        pm.r0(Cold(death=0.0))


def test_a_slow_dead_end_sets_the_extinction_rate():
    class Ward(pm.Model):
        states = infected = ("I", "W")
        death: float = 0.01
        stay: pm.Delay = gamma(2, 100.0)

        def transitions(self, t, x):
            return [
                pm.transition(None, "I", inflow=pm.infection(0.1 * x.I)),
                pm.transition("I", "W", rate=0.3),
                pm.transition("W", None, after=self.stay, speed=2),
                pm.transition("W", None, rate=self.death),
            ]

    # Each of the two stages is left at 2 x 2 / 100 + 0.01.
    assert pm.extinction_rate(Ward()).value == pytest.approx(0.05, rel=1e-12)
    assert pm.sensitivity(Ward(), "extinction_rate")["death"] == pytest.approx(0.2, rel=1e-8)
    assert pm.extinction_rate(Ward(stay=100.0)).value == pytest.approx(0.2, rel=1e-12)


def test_a_negative_speed_is_named():
    with pytest.raises(pm.AnalysisError, match=r"E -> I has the speed -"):
        pm.r0(Vectors(warmth=-1.0))


def test_a_clock_that_only_infection_starts_is_refused():
    class Dose(pm.Model):
        states = ("S", "I")
        infected = ("I",)

        def transitions(self, t, x):
            return [
                pm.transition(None, "S", inflow=1),
                pm.transition("S", "I", after=2, speed=pm.infection(x.I)),
                pm.transition(("S", "I"), None, rate=0.1),
            ]

    assert pm.disease_free(Dose()) == pytest.approx({"S": 10, "I": 0})
    for analysis in (pm.extinction_rate, lambda model: pm.stability(model, pm.disease_free)):
        with pytest.raises(pm.AnalysisError, match=r"S -> I.*starts from rest"):
            analysis(Dose())


class Noisy(pm.Model):
    states = ("E", "I", "H")
    infected = states
    crowding: float = 0.0

    def mortality(self, x):
        return 0.02

    def transitions(self, t, x):
        return [
            pm.transition(None, "E", inflow=pm.infection(0.1 * x.H)),
            pm.transition("E", "I", after=8, speed=2),
            pm.transition("E", None, rate=self.mortality(x)),
            pm.transition("I", None, rate=0.3),
        ]

    def equations(self, t, x):
        return {"H": 0.2 * x.I - 0.25 * x.H + 0.3 * x.H * pm.noise("w")}


class NoisyCrowded(Noisy):
    def mortality(self, x):
        return 0.02 + x.E


class NoisyByHand(pm.Model):
    states = ("I", "H")
    infected = states

    def equations(self, t, x):
        return {
            "I": pm.delayed(0.1 * x.H, 4, 0.02) - 0.3 * x.I,
            "H": 0.2 * x.I - 0.25 * x.H + 0.3 * x.H * pm.noise("w"),
        }


def test_a_noisy_rate_is_that_of_the_delay_and_not_of_a_surplus():
    settings = {"seed": 1, "dt": 0.1, "t_end": 1000, "paths": 16}
    expected = pm.extinction_rate(NoisyByHand(), **settings).value
    assert expected > 0.08
    for model in (Noisy(), NoisyCrowded()):
        assert pm.extinction_rate(model, **settings).value == pytest.approx(expected, abs=1e-3)
    found = pm.lyapunov_exponent(Noisy(), dict.fromkeys(Noisy.states, 1.0), **settings)
    assert found.value == pytest.approx(-expected, abs=3e-3)


def test_what_cannot_be_linearised_along_a_path_is_refused():
    with pytest.raises(pm.AnalysisError, match=r"E -> I.*depend on states"):
        pm.lyapunov_exponent(NoisyCrowded(), pm.disease_free, dt=0.1, t_end=100)
    with pytest.raises(pm.AnalysisError, match="cycle of waits alone"):
        pm.extinction_rate(Feeding(sigma=0.1))
