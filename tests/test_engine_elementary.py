"""The engine's own exp, log, pow and relatives, against long doubles and NumPy's special values."""

import itertools
from functools import cache

import numpy as np
import pytest
from support.toys import model_of, run_python

import malcore
import pymal as pm
from malcore.operations import OPERATIONS

NAMES = [op.name for op in OPERATIONS if op.form == "elementary"]
TINY, HUGE = np.finfo(float).tiny, np.finfo(float).max
SIZES = [0, 1e-310, TINY, 1e-300, 1e-20, 0.5, 1, 2, 2.5, 3, 20, 707.9, 708.2, 709.7, 710.4, 746]
SIZES += [2.0**20, 2.0**52 - 0.5, 2.0**53, 1e22, 1e300, HUGE, np.inf]
SPECIAL = [*SIZES, *(-float(size) for size in SIZES), np.nan]

needs_long_doubles = pytest.mark.skipif(
    np.finfo(np.longdouble).nmant < 63, reason="long double is no more precise than double"
)


def apply(name, x, y):
    return np.power(x, y) if name == "power" else getattr(np, name)(x)


def all_functions(p, t, s):
    return {name: apply(name, s.x / s.x_over, s.y / s.y_over) for name in NAMES}


MODEL = model_of(
    lambda p, t, s: dict.fromkeys(p.states, 0), "x x_over y y_over", outputs=all_functions
)


def computed(x, y, backend="tape", *, alone=False):
    """Every function at each pair, in blocks or in runs of one lane."""
    states = {}
    for name, values in (("x", np.asarray(x, float)), ("y", np.asarray(y, float))):
        # States must be finite, so the other operands are quotients.
        states[name] = np.nan_to_num(values, nan=0.0, posinf=1.0, neginf=-1.0)
        states[f"{name}_over"] = 1.0 * np.isfinite(values)
    options = {"dt": 1, "t_eval": [0], "backend": backend}
    if alone:
        starts = [{name: states[name][i] for name in states} for i in range(len(x))]
        runs = [pm.simulate(MODEL, 1, start, **options) for start in starts]
        return {name: np.array([run[name][0] for run in runs]) for name in NAMES}
    vary = {f"history.{name}": values for name, values in states.items()}
    run = pm.simulate(MODEL, 1, dict.fromkeys(states, 1), vary=vary, **options)
    return {name: run[name][:, 0] for name in NAMES}


@cache
def random_operands(count):
    """Shuffled, from the whole range and from where each method is weakest."""
    rng = np.random.default_rng(1)
    u = rng.uniform(-1, 1, (8, count))
    x = np.concatenate([
        np.exp2(1020 * u[0]) * rng.choice([-1, 1], count),
        np.exp2(40 * u[1] - 18) * rng.choice([-1, 1], count),
        750 * u[2],
        4 * u[3],
        0.1 * u[4],
        1 + 0.1 * u[5],
        1 + u[6] * np.exp2(-rng.uniform(0, 40, count)),
        np.ceil(np.exp2(21 * abs(u[7]))) * (np.pi / 2),
    ])  # fmt: skip
    rng.shuffle(x)
    y = rng.uniform(-1, 1, len(x)) * rng.choice([3, 720], len(x)) / np.log(abs(x))
    return x, np.where(x < 0, np.round(y), y)


def special_operands():
    return np.array(list(itertools.product(SPECIAL, repeat=2))).T


def flushed(x):
    return np.where(abs(x) < TINY, np.copysign(0, x), x)


def assert_right(x, y):
    for name, found in computed(x, y).items():
        with np.errstate(all="ignore"):
            exact = flushed(apply(name, *(flushed(v).astype(np.longdouble) for v in (x, y))))
            rounded = exact.astype(float)
        usual = np.isfinite(rounded) & (rounded != 0)
        np.testing.assert_array_equal(found[~usual], rounded[~usual], err_msg=name)
        assert np.array_equal(*(np.signbit(v[rounded == 0]) for v in (found, rounded))), name
        ulp = np.ldexp(np.longdouble(1), np.frexp(exact[usual])[1] - 53)
        errors = abs(found[usual] - exact[usual]) / ulp
        worst = errors.argmax()
        assert errors[worst] <= (0 if name == "floor" else 4), (name, x[usual][worst])


@needs_long_doubles
def test_within_four_ulp():
    assert_right(*random_operands(2000))


@needs_long_doubles
def test_special_values():
    assert_right(*special_operands())


def test_results_that_a_double_can_hold_are_exact():
    bases, exponents = np.array(list(itertools.product(range(-10, 11), range(16)))).T
    assert computed(bases, exponents)["power"].tolist() == (bases**exponents).tolist()
    x = abs(random_operands(50)[0])
    assert np.array_equal(computed(x, np.ones_like(x))["power"], x)
    whole = np.arange(23)
    for name, operands in (
        ("log2", [2**n for n in range(23)]),
        ("log10", [float(10**n) for n in range(23)]),
        ("cbrt", whole**3),
    ):
        assert np.array_equal(computed(operands, whole)[name], whole), name
    found = computed([0, 1], [0, 0])
    assert [found[name][0] for name in ("exp", "cos", "cosh")] == [1, 1, 1]
    assert found["log"][1] == 0


def test_same_bits_whatever_the_back_end_the_width_and_the_neighbours():
    operands = np.hstack([random_operands(25), special_operands()[:, ::19]])
    x, y = np.random.default_rng(2).permutation(operands, axis=1)
    expected = computed(x, y)
    for backend in ("tape", "native"):
        in_equal_lanes = computed(np.repeat(x, 32), np.repeat(y, 32), backend)
        for found in (
            computed(x, y, backend),
            computed(x, y, backend, alone=True),
            {name: values[31::32] for name, values in in_equal_lanes.items()},
        ):
            for name in NAMES:
                known = ~np.isnan(expected[name])
                assert np.isnan(found[name][~known]).all(), (backend, name)
                assert found[name][known].tobytes() == expected[name][known].tobytes(), name


def test_same_bits_in_an_array():
    x, y = (values[:203] for values in random_operands(26))
    model = model_of(
        lambda p, t, s: {"x": 0 * p.y},
        outputs=lambda p, t, s: {name: apply(name, s.x, p.y) for name in NAMES},
        y=y,
    )
    expected = computed(x, y)
    for backend, paths in itertools.product(("tape", "native"), (1, 32)):
        run = pm.simulate(model, 1, {"x": x}, dt=1, t_eval=[0], backend=backend, paths=paths)
        for name in NAMES:
            np.testing.assert_array_equal(run[name].reshape(-1, len(x))[-1], expected[name], name)


@needs_long_doubles
@pytest.mark.parametrize("level", [x for x in malcore.simd_levels() if x != malcore.simd_level()])
def test_every_simd_level(level):
    script = """
        import malcore, test_engine_elementary as tests
        tests.test_within_four_ulp()
        tests.test_special_values()
        tests.test_results_that_a_double_can_hold_are_exact()
        tests.test_same_bits_whatever_the_back_end_the_width_and_the_neighbours()
        tests.test_same_bits_in_an_array()
        print(malcore.simd_level())
    """
    assert run_python(script, MALCORE_SIMD=level).strip() == level
