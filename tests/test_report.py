import math
import pickle
import threading
from html.parser import HTMLParser

import numpy as np
import pytest
from support import cases

import pymal as pm
from pymal.errors import warn
from pymal.models import DelayedSEIRS


class SIS(pm.Model):
    """R0 = beta / gamma, extinction rate gamma - beta + sigma^2 / 2, endemic I = 1 - 1 / R0."""

    states = ("I",)
    infected = ("I",)
    beta: float = 0.3
    gamma: float = 0.1
    sigma: float = 0.0

    def equations(self, t, state):
        I = state.I
        return {
            "I": pm.infection(self.beta * I * (1 - I))
            - (self.gamma + self.sigma * pm.noise("w")) * I
        }


def claiming(*claims, **parameters):
    return type("Claimed", (SIS,), {"published_values": lambda self: list(claims)})(**parameters)


def verdicts(report):
    return [entry["verdict"] for entry in report.published]


def test_report_on_a_users_model():
    report = pm.report(SIS())
    assert (report.r0, report.r0_per_cycle) == pytest.approx((3, 3))
    assert report.extinction_rate.value == pytest.approx(-0.2)
    assert (report.disease_free, report.endemic) == ({"I": 0}, pytest.approx({"I": 2 / 3}))
    assert (report.disease_free_stability.stable, report.endemic_stability.stable) == (False, True)
    assert (report.published, report.missing, report.notes) == ((), {}, ())
    assert str(report) == repr(report)
    assert [line.split() for line in str(report).splitlines() if line.startswith(" ")] == [
        ["quantity", "value", "a", "small", "outbreak"],
        ["R0", "per", "generation", "3", "grows"],
        ["extinction", "rate", "-0.2", "grows"],
        ["state", "disease-free", "endemic"],
        ["I", "0", "0.6666667"],
        ["stability", "not", "stable", "stable"],
        ["rightmost", "root", "0.2", "-0.2"],
    ]


def test_report_says_where_a_published_bound_fails():
    report = pm.report(DelayedSEIRS.preset("case_d"))
    r0, rate = report.published
    assert (r0["value"], r0["true"]) == pytest.approx((1.5986523, cases.R0["case_d"]))
    assert (rate["value"], rate["true"]) == pytest.approx((0.02063, 0.0111627776), rel=1e-4)
    assert verdicts(report) == ["differs", "fails"]
    assert "0.01116278  FAILS    Wanduku and Oluyede, Theorem 5.1" in str(report)
    assert "There is no endemic state." in str(report)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (DelayedSEIRS.preset("vivax"), ["differs", "holds"]),
        (DelayedSEIRS.preset("persistence"), ["differs", "holds", "holds"]),
        (DelayedSEIRS.preset("case_b"), ["differs", "differs", "holds", "holds"]),
        (DelayedSEIRS(T1=0, T2=0, beta=0.01), ["agrees", "holds"]),
        (pm.models.Vigilant(), ["agrees"]),
        (pm.models.DelayedStandardIncidence(), ["agrees"] * 5),
        (pm.models.TemporaryImmunity(), ["agrees"]),
        (pm.models.RossMacdonald(), []),
    ],
)
def test_built_in_models_offer_their_papers_values(model, expected):
    report = pm.report(model)
    assert (verdicts(report), report.missing) == (expected, {})


def test_a_bound_is_flagged_where_the_incidence_breaks_its_assumptions():
    report = pm.report(DelayedSEIRS.preset("case_d", incidence=pm.incidence.Bilinear(3)))
    assert "G breaks its assumptions" in report.published[1]["source"]


def test_users_claims_are_judged():
    model = claiming(
        pm.PublishedValue("r0", 3, "a"),
        pm.PublishedValue("r0_per_cycle", 9, "b"),
        pm.PublishedValue("endemic.I", 0.667, "c"),
        pm.PublishedValue("endemic.I", 0.667, "d", rtol=1e-3),
        pm.PublishedValue("endemic.I", 0.5, "e", relation="at least"),
        pm.PublishedValue("endemic.I", 0.5, "f", relation="at most"),
        pm.PublishedValue("extinction_rate", -0.2, "g", relation="at least"),
        pm.PublishedValue("disease_free.I", 0, "h"),
    )
    assert " ".join(verdicts(pm.report(model))) == (
        "agrees differs differs agrees holds fails holds agrees"
    )
    assert verdicts(pm.report(model.replace(beta=0.05)))[2:6] == ["undecided"] * 4


@pytest.mark.heavy
def test_noisy_bounds_are_judged_with_the_standard_error():
    bounds = [
        pm.PublishedValue("extinction_rate", v, "", relation="at least") for v in (0, 0.12, 0.3)
    ]
    model = claiming(*bounds, sigma=0.8)
    report = pm.report(model, seed=4)
    rate = report.extinction_rate
    assert abs(rate.value - 0.12) <= 3 * rate.stderr + 1e-9
    assert verdicts(report)[::2] == ["holds", "fails"]
    assert verdicts(report)[1] == ("undecided" if rate.stderr else "holds")
    assert pm.report(model, seed=report.provenance.seed).extinction_rate.value == rate.value


@pytest.mark.heavy
def test_strong_noise_breaks_the_stochastic_theorem_and_the_warnings_are_kept():
    report = pm.report(DelayedSEIRS.preset("case_d", sigma_beta=2), seed=1)
    assert verdicts(report) == ["differs", "fails", "fails"]
    assert any("sign" in note for note in report.notes)
    assert "Warning: " in str(report)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pm.report(claiming(pm.PublishedValue("R0", 3, ""))), "Did you mean 'r0'"),
        (lambda: pm.report(claiming(("r0", 3))), "list of pm.PublishedValue"),
        (lambda: pm.PublishedValue("r0", math.nan, ""), "value = nan"),
        (lambda: pm.PublishedValue("r0", 1, "", relation=">"), "at least"),
        (lambda: pm.report(SIS), "call the class"),
    ],
)
def test_mistakes_raise(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_parts_that_do_not_exist_are_explained():
    class Decay(pm.Model):
        states = ("x",)

        def equations(self, t, state):
            return {"x": -pm.delayed(state.x, 1.0)}

    report = pm.report(Decay())
    assert report.r0 is report.extinction_rate is report.endemic is None
    assert "infected" in report.missing["r0"]

    growing = pm.report(pm.models.TemporaryImmunityCounts())
    assert " ".join(str(growing).split()).count("do not balance deaths") == 1
    assert "There is no endemic state" not in str(growing)

    seasons = pm.forcing.Seasonal(mean=0.3, amplitude=0.5, period=365)
    seasonal = pm.report(pm.models.TemporaryImmunity(a=seasons))
    assert "a = Seasonal" in seasonal.missing["published"]
    assert seasonal.endemic is None


def test_html_shows_the_same_cells_and_escapes_them():
    class Reader(HTMLParser):
        tags, texts = set(), []

        def handle_starttag(self, tag, attributes):
            self.tags.add(tag)

        def handle_data(self, data):
            self.texts.append(data)

    source = "<script>alert('x')</script> & Co"
    report = pm.report(claiming(pm.PublishedValue("r0", 3, source), beta=0.05))
    Reader().feed(report._repr_html_())
    assert Reader.tags == {"div", "h4", "table", "caption", "tr", "th", "td", "p"}
    assert source in Reader.texts
    assert " ".join(Reader.texts).split() == str(report).split()


def test_many_groups_are_summarised():
    model = pm.models.Vigilant(beta_h=[0.1, 0.2, 0.3, 0.4, 0.5], alpha_h=0.1, gamma=0.02, mu_h=0.01)
    assert "  0.8 in 5 groups" in str(pm.report(model))


def test_report_is_saved_pickled_and_exported(tmp_path):
    report = pm.report(pm.models.Vigilant())
    report.save(tmp_path / "report.npz")
    assert str(pm.load(tmp_path / "report.npz")) == str(report)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)
    table = report.to_dataframe()
    assert table["r0"].tolist() == pytest.approx([3.2033042112] * 3)
    assert table["endemic.I_h"].tolist() == report.endemic["I_h"].tolist()


def test_vectors_of_different_lengths_export():
    class Patches(SIS):
        states = ("I", "M")

        def equations(self, t, state):
            return super().equations(t, state) | {"M": 1 - state.M}

        def disease_free(self):
            return {"I": np.zeros(2), "M": np.ones(5)}

    report = pm.report(Patches())
    assert report.to_xarray()["endemic.I"].values == pytest.approx([2 / 3] * 2)
    assert report.to_dataframe()["endemic.M"].sum() == pytest.approx(5)
    assert " 1 in 5 groups" in repr(report)
    assert " to " not in repr(report)


@pytest.mark.parametrize("rounding", [-1e-15, 1e-15])
def test_rounding_does_not_decide_the_fate_at_the_threshold(rounding):
    text = repr(pm.report(SIS(beta=0.1 * (1 + rounding))))
    assert text.count("at threshold") == 2


def test_another_threads_warning_is_not_taken_for_a_note():
    class Noted(SIS):
        def published_values(self):
            warn("ours")
            other = threading.Thread(target=warn, args=["theirs"])
            other.start()
            other.join()
            return []

    with pytest.warns(pm.ModelWarning, match="theirs"):
        assert pm.report(Noted()).notes == ("ours",)
