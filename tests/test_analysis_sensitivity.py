import numpy as np
import pytest
from scipy import stats
from support.analysis_models import SIR, Away, Feedback, HostVector, Patches, model_of

import pymal as pm
from pymal.forcing import Seasonal

CASE_A = pm.models.DelayedSEIRS.preset("case_a")


def indices_of(formula, **values):
    """The indices of a closed form, exact to rounding by the complex step."""
    base = formula(**values)
    return {
        name: np.imag(formula(**values | {name: value * (1 + 1e-30j)})) / 1e-30 / base
        for name, value in values.items()
    }


def assert_indices(result, expected, tolerance=1e-9):
    expected = {name.replace("__", "."): index for name, index in expected.items()}
    assert set(expected) <= set(result)
    assert dict(result) == pytest.approx(dict.fromkeys(result, 0) | expected, tolerance, tolerance)


def test_r0_with_every_kind_of_delay():
    T1, T2 = pm.delays.Gamma(mean=10, sd=4), stats.uniform(10, 300)

    def r0(B, beta, mu, mu_v, alpha, d, incidence__a, T1__mean, T1__sd, T2):
        p1 = (1 + mu_v * T1__sd**2 / T1__mean) ** -((T1__mean / T1__sd) ** 2)
        p2 = np.exp(-mu * 10 * T2) * -np.expm1(-mu * 300 * T2) / (mu * 300 * T2)
        return beta * B / mu * incidence__a * p1 * p2 / (mu + d + alpha)

    values = {n: getattr(CASE_A, n) for n in ("B", "beta", "mu", "mu_v", "alpha", "d")}
    values |= {"incidence__a": 1.0, "T1__mean": 10.0, "T1__sd": 4.0, "T2": 1.0}
    model = CASE_A.replace(T1=T1, T2=T2)
    result = pm.sensitivity(model, "r0")
    assert_indices(result, indices_of(r0, **values))
    assert set(result) == {*model.parameters(), "T2"}
    assert result.value == pytest.approx(r0(**values), rel=1e-12)


def test_r0_per_cycle_with_a_solved_disease_free_state():
    expected = {
        "people": -1,
        "births": 1,
        "to_host": 1,
        "to_vector": 1,
        "r": -1,
        "g": -3,
        "eip": -1,
    }
    assert_indices(pm.sensitivity(HostVector(), per="cycle"), expected)
    assert_indices(pm.sensitivity(HostVector()), {n: i / 2 for n, i in expected.items()})


def test_a_parameter_that_only_the_stated_disease_free_state_holds():
    assert_indices(pm.sensitivity(Away()), {"N": 1, "beta": 1, "gamma": -1})


def test_delays_built_in_the_equations_and_nested_marks():
    def equations(self, t, s):
        first = pm.delayed(pm.infection(self.b * s.I), 1 / self.speed, 2 * self.m)
        second = pm.delayed(first, pm.delays.Gamma(mean=self.wait, sd=self.wait), self.m)
        return {"I": pm.infection(second) - 0.1 * s.I}

    values = {"b": 1e-9, "speed": 0.2, "m": 0.03, "wait": 7.0}
    expected = indices_of(
        lambda b, speed, m, wait: b * np.exp(-2 * m / speed) / (1 + m * wait), **values
    )
    assert_indices(pm.sensitivity(model_of(equations, "I", "I", **values)), expected)


def test_vector_parameters_have_an_index_an_entry():
    rng = np.random.default_rng(0)
    contact, gamma = rng.uniform(0, 0.01, (40, 40)), rng.uniform(0.05, 0.2, 40)
    tau = rng.uniform(2, 9, 40)
    result = pm.sensitivity(Patches(contact=contact, gamma=gamma, tau=tau))
    matrix = np.exp(-0.02 * tau)[:, None] * contact / gamma
    roots, vectors = np.linalg.eig(matrix)
    top = np.argmax(roots.real)
    shares = (np.outer(np.linalg.inv(vectors)[top], vectors[:, top]) * matrix / roots[top]).real
    assert result["contact"] == pytest.approx(shares, abs=1e-13)
    assert result["gamma"] == pytest.approx(-shares.sum(axis=0), abs=1e-13)
    assert result["tau"] == pytest.approx(-0.02 * tau * shares.sum(axis=1), abs=1e-11)
    assert result.ranked()[0] == ("mu", pytest.approx(result["tau"].sum()))


def test_extinction_rate_by_the_implicit_function():
    a, b, tau = -0.2, 0.1, 5.0
    result = pm.sensitivity(Feedback(a=a, b=b, tau=tau), "extinction_rate")
    z = -0.0629846116
    gain = b * np.exp(-z * tau)
    slope = (1 + tau * gain) * z
    assert_indices(
        result, {"a": a / slope, "b": gain / slope, "tau": -z * tau * gain / slope}, 1e-8
    )


def test_extinction_rate_with_a_disease_free_state_that_moves():
    expected = indices_of(
        lambda B, beta, gamma, mu: gamma + mu - beta * B / mu, **SIR().parameters()
    )
    assert_indices(pm.sensitivity(SIR(), "extinction_rate"), expected)


def test_indices_of_a_heavy_tailed_model_respect_a_change_of_time_unit():
    # Multiplying every rate by c and dividing every delay by c multiplies the rate by c.
    model = pm.models.DelayedSEIRS.preset("case_c").replace(beta=0.08)
    result = pm.sensitivity(model, "extinction_rate")
    rates = sum(result[name] for name in ("B", "beta", "mu", "mu_v", "alpha", "d"))
    delays = sum(i for name, i in result.items() if name[0] == "T" and "weights" not in name)
    assert rates - delays == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("r0", [1.001, 3, 30_000])
def test_endemic_state(r0):
    model = SIR(beta=r0 * 1.1e-4)
    expected = indices_of(
        lambda B, beta, gamma, mu: B / (gamma + mu) - mu / beta, **model.parameters()
    )
    assert_indices(pm.sensitivity(model, "endemic.I"), expected)


def test_endemic_state_under_a_conserved_total():
    expected = indices_of(
        lambda N, beta, gamma, tau: (N - gamma / beta) / (1 + gamma * tau), **Away().parameters()
    )
    assert_indices(pm.sensitivity(Away(), "endemic.I"), expected)


def test_endemic_groups_totals_and_outputs():
    class Reported(Patches):
        seen: pm.Probability = 1.0

        def outputs(self, t, state):
            return {"reports": self.seen * state.x[1]}

    model = Reported(contact=np.diag([0.2, 0.6]), mu=0)
    assert pm.sensitivity(model, "endemic.x[1]")["gamma"] == pytest.approx([0, -1 / 3])
    assert pm.sensitivity(model, "endemic.x")["gamma"] == pytest.approx([-0.4, -0.2])
    reports = pm.sensitivity(model, "endemic.reports")
    assert (reports["seen"], *reports["gamma"]) == pytest.approx([1, 0, -1 / 3])


@pytest.mark.heavy
def test_periodic_models():
    # With one infected state, the forcing of beta enters through its mean alone.
    model, values = SIR(beta=Seasonal(3e-4, 1.0, peak=30)), SIR().parameters()
    values["beta__mean"] = values.pop("beta")
    for quantity, formula in {
        "r0": lambda B, beta__mean, gamma, mu: beta__mean * B / mu / (gamma + mu),
        "extinction_rate": lambda B, beta__mean, gamma, mu: gamma + mu - beta__mean * B / mu,
    }.items():
        assert_indices(pm.sensitivity(model, quantity), indices_of(formula, **values), 1e-8)


def test_a_period_tied_to_another_has_no_index():
    def equations(self, t, s):
        return {"I": pm.infection(self.b * s.I) - self.g * s.I}

    result = pm.sensitivity(
        model_of(equations, "I", "I", b=Seasonal(0.1, 0.5), g=Seasonal(0.05, 0.2))
    )
    assert np.isnan([result["b.period"], result["g.period"]]).all()
    assert result["g.mean"] == pytest.approx(-1, abs=1e-8)


def test_plot_and_storage(tmp_path):
    result = pm.sensitivity(HostVector(), per="cycle")
    ax = result.plot(top=3)
    assert ax.get_yticklabels()[0].get_text() == "g"
    assert [abs(bar.get_width()) for bar in ax.patches] == pytest.approx([3, 1, 1])
    result.save(tmp_path / "indices.npz")
    assert dict(pm.load(tmp_path / "indices.npz")) == dict(result)
    assert result.to_dataframe().set_index("parameter")["sensitivity"]["g"] == result["g"]
    assert "g" in result
    assert "G" not in result


@pytest.mark.parametrize(
    ("model", "quantity", "message"),
    [
        (SIR(), "R0", "give 'r0'"),
        (SIR(), "endemic", "endemic.I"),
        (SIR(), "endemic.Q", "no state or output 'Q'"),
        (SIR(beta=1e-5), "endemic.I", "no endemic state"),
        (SIR(beta=0), "r0", "is 0"),
        (CASE_A.replace(sigma_I=0.1), "extinction_rate", "noise"),
        (Feedback(), "extinction_rate", "oscillates"),
        (Patches(contact=np.eye(2), gamma=[1, 1]), "r0", "no derivative"),
    ],
)
def test_refusals(model, quantity, message):
    with pytest.raises(ValueError, match=message):
        pm.sensitivity(model, quantity)
