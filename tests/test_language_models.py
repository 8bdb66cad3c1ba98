"""Parameters, the tracing of equations, and the errors of the language."""

import dataclasses
import functools
import gc
import math
import pickle
import types
import weakref
from typing import Annotated, ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.toys import Linear, model_of

import pymal as pm
from pymal import limits
from pymal.delays import Gamma


class Declared(pm.Model):
    states = ("x",)
    note: ClassVar[str] = "not a parameter"
    plain = 0.5

    rate: pm.Rate = 1.0
    size: pm.Positive = 1.0
    share: pm.Probability = 0.5
    angle: Annotated[float, pm.Range(-1, 1)] = 0.0
    postponed: "pm.Rate | None" = None
    weights: pm.Vector = (1, 2)
    T: pm.Delay = Gamma(mean=2, sd=1)
    count: int = 2
    double: bool = False

    def validate(self):
        if self.rate > 100 * self.size:
            raise ValueError("rate is too large for size")

    def equations(self, t, state):
        return {"x": sum(self.rate for _ in range(self.count)) * (2 if self.double else 1)}


def rate_of(model, history=1.0, dt=0.125):
    run = pm.simulate(model, dt, {"x": history}, dt=dt, method="euler")
    return (run["x"][..., 1] - run["x"][..., 0]) / dt


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"size": 0}, "size = 0.0.*positive"),
        ({"share": [0.5, 1.5]}, r"share\[1\] = 1.5.*\[0, 1\]"),
        ({"angle": -2}, r"angle = -2.0.*\[-1, 1\]"),
        ({"postponed": -1}, "postponed = -1"),
        ({"weights": [[1, 2], [3]]}, "weights.*not numeric"),
        ({"weights": np.ma.masked_equal([1, 2], 2)}, "masked"),
        ({"count": 2.5}, "count = 2.5.*annotated int"),
        ({"double": "yes"}, "double = 'yes'"),
        ({"T.sd": -1}, "sd = -1"),
        ({"plain": 1}, "annotate it"),
        ({"note": ""}, "no parameter 'note'"),
        ({"rate": 101}, "too large for size"),
    ],
)
def test_parameters_are_checked_when_built_replaced_or_inherited(changes, message):
    class Restated(Declared):
        size: float = 1.0

    for build in (Declared, Declared().replace, Restated):
        with pytest.raises(ValueError, match=message):
            build(**changes)


def test_a_model_is_an_immutable_value():
    weights = np.array([3.0, 4.0])
    model = Declared(weights=weights)
    weights[0] = 0
    changed = model.replace(rate=2, **{"T.mean": 5})
    assert (model.rate, model.T.mean, changed.rate, changed.T.mean) == (1, 2, 2, 5)
    assert list(model.parameters()) == [
        "rate",
        "size",
        "share",
        "angle",
        "weights",
        "T.mean",
        "T.sd",
    ]
    copy = pickle.loads(pickle.dumps(model))
    assert len({model, copy, Declared(weights=[3, 4]), changed}) == 2
    with pytest.raises(AttributeError, match="replace"):
        model.rate = 3
    with pytest.raises(ValueError, match="read-only"):
        copy.weights[0] = 1


def test_settings_shape_the_equations_and_cannot_be_varied():
    models = [Declared(), Declared(count=np.int64(3)), Declared(count=3.0, double=np.True_)]
    assert [rate_of(model) for model in models] == [2, 3, 6]
    with pytest.raises(pm.InputError, match="one call for each form"):
        pm.simulate(Declared(), 1, {"x": 0}, dt=1, vary={"count": [1, 2]})


def test_a_parameter_cannot_hide_a_method():
    with pytest.raises(pm.ModelError, match="'outputs_'"):
        type("Clash", (pm.Model,), {"__annotations__": {"outputs": float}})


def test_letters_that_python_rewrites():
    micro, mu = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"
    model = model_of(eval(f"lambda p, t, s: {{'{micro}': s.{micro}}}"), micro, **{mu: 1.0})
    assert pm.simulate(model, 1, {micro: 1}, dt=1, method="euler")[micro][-1] == 2
    with pytest.raises(pm.InputError, match="Python spells"):
        model.replace(**{micro: 2})


@dataclasses.dataclass
class Settings:
    k: float = 1.0

    def scaled(self, x):
        return self.k * x


def first(values, x):
    return values[0] * x


OUTSIDE = {
    "array": (lambda: np.ones(2), lambda v: v[0], lambda v: v.fill(2)),
    "dict": (lambda: {"k": 1}, lambda v: v["k"], lambda v: v.update(k=2)),
    "deep": (
        lambda: {0: [[[[1]]]]},
        lambda v: v[0][0][0][0][0],
        lambda v: v[0][0][0][0].insert(0, 2),
    ),
    "set": (lambda: {1}, max, lambda v: v.add(2)),
    "namespace": (lambda: types.SimpleNamespace(k=1), lambda v: v.k, lambda v: setattr(v, "k", 2)),
    "dataclass": (Settings, lambda v: v.k, lambda v: setattr(v, "k", 2)),
    "object in a dict": (
        lambda: {0: Settings()},
        lambda v: v[0].k,
        lambda v: setattr(v[0], "k", 2),
    ),
    "method": (lambda: Settings().scaled, lambda v: v(1), lambda v: setattr(v.__self__, "k", 2)),
    "partial": (
        lambda: functools.partial(first, [1]),
        lambda v: v(1),
        lambda v: v.args[0].insert(0, 2),
    ),
    "default": (
        lambda: lambda k=[1]: k[0],
        lambda v: v(),
        lambda v: v.__defaults__[0].insert(0, 2),
    ),
    "series": (lambda: pd.Series({"k": 1.0}), lambda v: v["k"], lambda v: v.update({"k": 2.0})),
    "table": (
        lambda: pd.DataFrame({"k": [1.0], "place": ["a"]}),
        lambda v: v.k[0],
        lambda v: v.update({"k": [2.0]}),
    ),
}


@pytest.mark.parametrize("kind", OUTSIDE)
def test_a_change_outside_the_class_is_noticed(kind):
    make, read, double = OUTSIDE[kind]
    value = make()
    model = model_of(lambda p, t, s: {"x": read(value)})
    assert rate_of(model) == 1
    double(value)
    assert rate_of(model) == 2


def test_a_global_that_a_helper_reads_is_noticed():
    notebook = {"__name__": "__main__", "k": 1}
    exec("def helper(): return k\ndef equations(p, t, s): return {'x': helper()}", notebook)
    model = model_of(notebook["equations"])
    assert rate_of(model) == 1
    notebook["k"] = 2
    assert rate_of(model) == 2


def test_new_numbers_do_not_trace_again(capsys):
    table = pd.DataFrame({"k": [np.nan, 1.0], "place": ["a", "b"]})
    loop = []
    loop.append(loop)
    model = model_of(lambda p, t, s: print(len(loop)) or {"x": p.k * table.k[1]}, k=1.0)
    assert [rate_of(model.replace(k=k)) for k in (1, 0, 3)] == [1, 0, 3]
    assert capsys.readouterr().out == "1\n"


def test_old_classes_are_let_go():
    classes = []
    for _ in range(100):
        model = model_of(lambda p, t, s: {"x": 1})
        rate_of(model)
        classes.append(weakref.ref(type(model)))
    gc.collect()
    assert classes[0]() is None


@pytest.mark.parametrize("source", ["history", "equation", "disease_free", "sizes"])
def test_each_way_to_say_that_a_state_is_a_vector(source):
    class Groups(pm.Model):
        states = ("x",)

        def equations(self, t, state):
            return {"x": state.x.sum() * (np.ones(3) if source == "equation" else 1)}

        def disease_free(self):
            return {"x": np.zeros(3)} if source == "disease_free" else 1 / 0

        def sizes(self):
            return {"x": 3} if source == "sizes" else {}

    assert rate_of(Groups(), np.ones(3) if source == "history" else 1).tolist() == [3, 3, 3]


def test_updating_a_name_leaves_the_state_alone():
    def equations(p, t, s):
        total = s.x
        total += 1
        total %= 5
        return {"x": total + s.x}

    assert rate_of(model_of(equations), [1, 4]).tolist() == [3, 4]


def test_a_distribution_built_in_the_equations_from_parameters():
    def equations(p, t, s):
        return {"x": pm.delayed(s.x, Gamma(mean=p.mean, sd=1), 0.1)}

    for mean in (2.0, np.array([2.0, 3.0])):
        expected = (1 + 0.1 / mean) ** -(mean**2)
        assert rate_of(model_of(equations, mean=mean), dt=0.5) == pytest.approx(expected, rel=1e-10)


def test_lags_from_pandas():
    model = model_of(lambda p, t, s: {"x": pm.delayed(s.x, pd.Series([1, 2]), 0.1)})
    assert rate_of(model) == pytest.approx(np.exp([-0.1, -0.2]))


def test_noise_of_zero_intensity_leaves_a_deterministic_model():
    for sigma, method in ((0, "rk4"), (1e-300, "euler-maruyama")):
        assert pm.simulate(Linear(additive=sigma), 1, {"x": 1}, dt=1).provenance.method == method


def test_a_noise_that_is_off_is_not_evaluated():
    model = model_of(lambda p, t, s: {"x": 1 + p.sigma * np.sqrt(s.x) * pm.noise("w")}, sigma=0.0)
    assert rate_of(model, -1) == 1


def stored(x, p):
    rates = np.zeros(2)
    rates[0] = x[0]


def added(x, p):
    rates = np.zeros(2)
    rates += x


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda x, p: 1 if x[0] > 0 else 0, "np.where"),
        (lambda x, p: max(x[0], 0), "np.maximum"),
        (lambda x, p: math.exp(x[0]), r"np.exp\(x\)"),
        (lambda x, p: sum(range(p.k)), "annotate a count as int"),
        (stored, "np.zeros_like"),
        (added, "total = total"),
        (lambda x, p: x[x > 0], r"np.where\(mask"),
        (lambda x, p: x[:0].max(), "empty"),
        (lambda x, p: p.k[0], "needs a vector"),
        (lambda x, p: np.interp(x, [0, 1], [0, 1]), "np.interp cannot.*Table"),
        (lambda x, p: np.var(x, dtype=float), "np.var takes only.*a, axis"),
        (lambda x, p: np.where(x > 0), "with one argument"),
        (lambda x, p: x + np.ones(3), r"shapes \(2,\) and \(3,\)"),
        (lambda x, p: np.ones((2, 3)) @ x, "inner sizes"),
        (lambda x, p: np.ones(3), r"x has shape \(2,\) but its equation has shape \(3,\)"),
        (lambda x, p: None, "got None"),
        (lambda x, p: x * np.exp, "exp, which is a function"),
        (lambda x, p: pm.noise("a") * pm.noise("b"), "linear in the noise"),
        (lambda x, p: np.exp(pm.noise("a")), "applies exp"),
        (lambda x, p: x / pm.noise("a"), "linear in the noise"),
        (lambda x, p: pm.noise(1), "give a string"),
        (lambda x, p: pm.noise("a", 2.5), "size = 2.5"),
        (lambda x, p: pm.flow(x, "cases"), "give a string"),
        (lambda x, p: pm.delayed(x * pm.noise("a"), 1), "no past value"),
        (lambda x, p: pm.delayed(x, p.k * x), "delay built from k varies"),
        (lambda x, p: pm.delayed(x, 1, x), "mortality.*depends on a state"),
        (lambda x, p: pm.delayed(x, -1), "delay = -1.0"),
        (lambda x, p: pm.delayed(x, 1, -1), "mortality = -1.0"),
        (lambda x, p: pm.delayed(x, stats.gamma(p.k)), "pm.delays"),
        (lambda x, p: p.T * x, "T is the distribution.*pm.delayed"),
    ],
)
def test_errors_in_equations_name_the_remedy(rate, message):
    model = model_of(lambda p, t, s: {"x": rate(s.x, p)}, k=2.0, T=Gamma(mean=1, sd=1))
    with pytest.raises((pm.ModelError, pm.InputError), match=message):
        rate_of(model, [1, 2])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"states": ()}, "has no states"),
        ({"states": "x"}, "with its comma"),
        ({"states": ("x", "x")}, "repeats a name"),
        ({"infected": ("X",)}, "Did you mean 'x'"),
        ({"equations": pm.Model.equations}, "has no equations"),
        ({"equations": lambda p, t, s: [0]}, "returned list: return a dict"),
        ({"equations": lambda p, t, s: {}}, "no rate for x"),
        ({"equations": lambda p, t, s: {"x": 0, "y": 0}}, "no state 'y'"),
        ({"equations": lambda p, t, s: {"x": s.X}}, "Did you mean 'x'"),
        ({"outputs": lambda p, t, s: {"x": 1}}, "also a state"),
        ({"outputs": lambda p, t, s: {"y": pm.noise("w")}}, "no value at an instant"),
        ({"sizes": lambda p: {"x": 2.5}}, "x = 2.5"),
        ({"sizes": lambda p: {"y": 2}}, "no state 'y'"),
    ],
)
def test_errors_in_the_class(body, message):
    with pytest.raises((pm.ModelError, pm.InputError), match=message):
        rate_of(type("Broken", (Linear,), body)())


def chain(length, factor=1.0):
    def equations(p, t, s):
        x = s.x
        for _ in range(length):
            x = x + factor * s.x
        return {"x": x}

    return model_of(equations)


def test_an_expression_far_deeper_than_the_recursion_limit():
    assert rate_of(chain(10_000), dt=2**-20) == 10_001


def test_the_limit_on_operations_is_for_each_model(monkeypatch):
    monkeypatch.setattr(limits, "MAX_OPERATIONS", 500)
    for factor in range(2, 9):
        assert rate_of(chain(400, factor), dt=2**-20) == 400 * factor + 1
    with pytest.raises(pm.LimitError, match="more than 500 operations"):
        rate_of(chain(10**12, 0.5))
