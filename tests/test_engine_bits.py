"""A path has the same bits however it is run."""

import numpy as np
import pytest
from support.cases import HISTORY, STATES
from support.expressions import JUMPING, KINKED, SMOOTH, random_expression
from support.toys import Linear, model_of, normals, run_python, same_bits

import malcore
import pymal as pm
from pymal.delays import Exponential, Gamma, Uniform
from pymal.models import DelayedSEIRS

NOISE = {"sigma_beta": 0.03, "sigma_S": 0.01, "sigma_E": 0.01, "sigma_I": 0.01, "sigma_R": 0.01}
MODELS = {
    "lags": DelayedSEIRS.preset("case_a", **NOISE),
    "lags off the grid": DelayedSEIRS.preset("case_a", T1=0.07, T2=15.01, **NOISE),
    "densities": DelayedSEIRS.preset("case_c", **NOISE),
    "rk4": DelayedSEIRS.preset("case_b", T1=10.1),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def run(model, t_end=60, history=HISTORY, **options):
    defaults = {"dt": 0.25, "seed": 9, "on_negative": "ignore", "backend": "tape"}
    return pm.simulate(model, t_end, history, **defaults | options)


def part(solution, index):
    return {name: solution[name][index] for name in solution}


@each_model
def test_threads(model):
    one, two = (run(model, 300, paths=333, t_eval=[7.1, 300], workers=n) for n in (1, 2))
    assert same_bits(one, two)


@each_model
def test_alone_in_a_block_and_in_a_range(model):
    whole = run(model, paths=64)
    assert same_bits(run(model), part(whole, 0))
    for paths in (range(32, 64), range(45, 46), range(3, 6), range(7, 44), range(60, 2, -7)):
        assert same_bits(run(model, paths=paths), part(whole, list(paths)))


@each_model
@pytest.mark.parametrize("paths", [1, 5])
def test_output_times_and_the_end_change_nothing(model, paths):
    every = run(model, paths=paths)
    scattered = run(model, paths=paths, t_eval=[60, 0.01, 17.25, 33.3, 0, 17.25, 33.31])
    assert same_bits(
        part(scattered, np.s_[:, [0, 2, 4, 5]]), part(every, np.s_[:, [240, 69, 0, 69]])
    )
    assert same_bits(
        part(scattered, np.s_[:, 3]), part(run(model, 33.3, paths=paths), np.s_[:, -1])
    )


@each_model
@pytest.mark.parametrize("paths", [1, 3, 33])
@pytest.mark.parametrize(
    "vary",
    [
        {"beta": [0.1, 0.3, 0.2, 0.5, 0.4]},
        {"mu": [0.0, 0.01, 0.02, 0.01, 0.0]},
        {"T2": [0.0, 15.0, 0.1, 7.3, 40.0]},
        {"T1": [Gamma(mean=10, sd=4), 3.0, Uniform(1, 2), Exponential(mean=9), 0.0]},
        {"T2": [Uniform(0, 1), 0.0, Uniform(3, 5), 2.0, 2.1], "T3": [5.0, 0.0, 1.0, 1.0, 1.0]},
    ],
    ids=lambda vary: " ".join(vary),
)
def test_any_row_of_vary(model, paths, vary):
    waving = paths == 3 and isinstance(model.T3, float)
    history = HISTORY | {"I": lambda t: 0.05 + 0.01 * np.sin(t)} if waving else HISTORY
    sweep = run(model, 30, history, paths=paths, vary=vary)
    for row in range(5):
        alone = model.replace(**{name: column[row] for name, column in vary.items()})
        assert same_bits(run(alone, 30, history, paths=paths), part(sweep, row)), row


def test_varied_starts_and_a_nested_parameter():
    model = MODELS["rk4"]
    vary = {"history.I": [0.01, 0.02], "initial.S": [0.5, 0.6], "T2.mean": [12, 20]}
    expected = run(model.replace(**{"T2.mean": 20}), 60, HISTORY | {"I": 0.02}, initial={"S": 0.6})
    assert same_bits(part(run(model, vary=vary), 1), expected)


def test_switching_a_noise_off_leaves_the_others():
    model = model_of(
        lambda p, t, s: {"x": p.sigma * pm.noise("a"), "y": pm.noise("b")}, "x y", sigma=1.0
    )
    on, off = (run(model.replace(sigma=s), 5, {"x": 0, "y": 0}, paths=5) for s in (1, 0))
    both = run(model, 5, {"x": 0, "y": 0}, paths=5, vary={"sigma": [0, 1]})
    assert on["x"].any()
    assert same_bits(part(both, 0), off)
    assert np.array_equal(on["y"], off["y"])


def test_a_drawn_seed_is_kept_and_repeats_the_run():
    first, second = (run(MODELS["lags"], seed=None) for _ in range(2))
    assert not same_bits(first, second)
    assert same_bits(first, run(MODELS["lags"], seed=first.seed))


def assert_back_ends_agree(*arguments, **options):
    tape, native = (run(*arguments, backend=name, **options) for name in ("tape", "native"))
    assert (tape.backend, native.backend) == ("tape", "native")
    assert same_bits(tape, native)


@pytest.mark.parametrize("paths", [1, 35])
@pytest.mark.parametrize("seed", [0, 1])
def test_back_ends_on_random_expressions(paths, seed):
    rng = np.random.default_rng(seed)
    expressions = [random_expression(rng, 7, 3, SMOOTH + KINKED + JUMPING) for _ in range(8)]

    def equations(p, t, s):
        past = pm.delayed(expressions[0]([*s.x, p.k, t, 1.0]), p.T)
        values = np.stack([f([*s.x, p.k, np.sin(t), past]) for f in expressions[:4]])
        return {"x": values / (1 + abs(values)) - s.x + p.sigma * pm.noise("w", 4)}

    def outputs(p, t, s):
        return {"y": [f([*s.x, p.k, t, pm.delayed(s.x[0], 1.1)]) for f in expressions[4:]]}

    model = model_of(equations, outputs=outputs, k=0.3, sigma=0.0, T=0.03)
    for changes in ({}, {"T": 1.0}, {"sigma": 0.2}, {"sigma": 0.2, "T": 1.0}):
        history = {"x": rng.normal(size=4)}
        assert_back_ends_agree(model.replace(**changes), 10.03, history, dt=0.05, paths=paths)


@pytest.mark.heavy
@pytest.mark.parametrize("paths", [1, 35])
@pytest.mark.parametrize("name", pm.models.__all__)
def test_back_ends_on_every_built_in_model(name, paths):
    cls = getattr(pm.models, name)
    preset = next(iter(cls.presets()))
    model, history = cls.preset(preset), cls.preset_history(preset)
    noises = {name: 0.01 for name in model.parameters() if name.startswith("sigma_")}
    for changes, method in (({}, "rk4"), (noises, "euler")):
        changed = model.replace(**changes)
        assert_back_ends_agree(changed, 40, history, dt=0.05, paths=paths, method=method)


def fingerprints(backend):
    """What each SIMD level computes in its own process."""
    case_c = run(DelayedSEIRS.preset("case_c"), 730, t_eval=730, paths=5)
    found = {"normals": normals(100, 40, 1), "case_c": case_c["I"]}
    for name, model in MODELS.items():
        block = run(model, paths=37)
        assert same_bits(run(model, paths=range(36, 37)), part(block, [36]))
        found[name] = block["I"]
    small = Linear(T=Gamma(mean=1, sd=1.2), additive=0.1)
    for paths in (1, 5):
        tape, other = (run(small, 9, {"x": 1}, paths=paths, backend=b) for b in ("tape", backend))
        assert same_bits(tape, other)
    return found


@pytest.mark.parametrize("level", [x for x in malcore.simd_levels() if x != malcore.simd_level()])
def test_every_simd_level(level, tmp_path):
    script = f"""
        import malcore, test_engine_bits
        np.savez({str(tmp_path / "found.npz")!r}, **test_engine_bits.fingerprints("native"))
        print(malcore.simd_level())
    """
    assert run_python(script, MALCORE_SIMD=level).strip() == level
    ours = fingerprints("tape")
    with np.load(tmp_path / "found.npz") as theirs:
        assert np.array_equal(theirs["normals"], ours["normals"])
        np.testing.assert_allclose(theirs["case_c"], STATES["case_c", 730]["I"], atol=1e-7, rtol=0)
        for name in MODELS:
            np.testing.assert_allclose(theirs[name], ours[name], rtol=1e-12)
