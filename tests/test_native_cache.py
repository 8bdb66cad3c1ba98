"""When the native kernel is compiled, and how its cache behaves."""

import os
import subprocess
import sys

import numpy as np
import pytest

import pymal as pm
from malcore.native.source import c_source
from pymal.language.tracing import trace
from pymal.lowering.program import lower

HISTORY = {"x": 1.0}


def unseen_model():
    """A new class, which shares nothing in memory with those before it."""

    class Decay(pm.Model):
        states = ("x",)
        nonnegative = False
        rate: float = 1.0
        lag: pm.Delay = 1.0

        def equations(self, t, state):
            return {"x": -self.rate * pm.delayed(state.x, self.lag)}

    return Decay()


def run(model, backend, end=2.0):
    return pm.simulate(model, end, HISTORY, dt=0.01, t_eval=[2.0], backend=backend)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MALCORE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def hide_compiler(monkeypatch):
    monkeypatch.setenv("PATH", "/nonexistent")
    monkeypatch.delenv("CC", raising=False)


def test_auto_compiles_only_when_the_work_repays_it(cache):
    model = unseen_model()
    assert run(model, "auto").backend == "tape"
    assert not cache.exists()
    assert run(model, "auto", end=1e5).backend == "native"
    assert run(model, "tape").backend == "tape"


def test_many_short_runs_earn_a_kernel():
    model = unseen_model()
    backends = [run(model, "auto", end=4000).backend for _ in range(40)]
    assert (backends[0], backends[-1]) == ("tape", "native")


def test_a_cached_kernel_serves_other_parameters_and_delays_without_a_compiler(cache, monkeypatch):
    run(unseen_model(), "native")
    (entry,) = cache.iterdir()
    assert cache.stat().st_mode & 0o077 == entry.stat().st_mode & 0o077 == 0
    hide_compiler(monkeypatch)
    for changes in ({}, {"rate": 0.5}, {"lag": 0}, {"lag": pm.delays.Gamma(mean=1, sd=0.3)}):
        model = unseen_model().replace(**changes)
        native = run(model, "auto")
        assert native.backend == "native"
        assert native["x"] == run(model, "tape")["x"]
    assert list(cache.iterdir()) == [entry]


def test_without_a_compiler_auto_is_quiet_and_native_says_why(monkeypatch):
    hide_compiler(monkeypatch)
    solution = run(unseen_model(), "auto", end=1e5)
    assert solution.backend == "tape"
    assert solution["x"] == pytest.approx(-0.5)
    with pytest.raises(ValueError, match="no C compiler"):
        run(unseen_model(), "native")


def test_a_failing_compiler_is_reported(monkeypatch):
    monkeypatch.setenv("CC", "false")
    with pytest.raises(ValueError, match=r"C compiler .*false failed"):
        run(unseen_model(), "native")


def test_an_unusable_cache_leaves_auto_on_the_tape(cache):
    cache.write_text("a file, where the directory should be")
    assert run(unseen_model(), "auto", end=1e5).backend == "tape"
    with pytest.raises(ValueError, match="MALCORE_CACHE"):
        run(unseen_model(), "native")


def test_a_cache_that_others_can_write_is_not_trusted(cache):
    run(unseen_model(), "native")
    cache.chmod(0o777)
    assert run(unseen_model(), "auto").backend == "tape"
    with pytest.raises(ValueError, match="other users can write"):
        run(unseen_model(), "native")


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:5000], lambda b: b"?" + b[1:]])
def test_a_damaged_entry_is_replaced(cache, damage):
    first = unseen_model()
    run(first, "native")
    (entry,) = cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert run(first, "native")["x"] == pytest.approx(-0.5)
    assert run(unseen_model(), "auto").backend == "tape"
    assert run(unseen_model(), "native")["x"] == pytest.approx(-0.5)
    assert run(unseen_model(), "auto").backend == "native"


def test_another_programs_entry_is_not_run(cache):
    pm.simulate(pm.models.DelayedSEIRS(), 1, pm.disease_free, dt=0.5, backend="native")
    (foreign,) = cache.iterdir()
    run(unseen_model(), "native")
    (ours,) = set(cache.iterdir()) - {foreign}
    ours.write_bytes(foreign.read_bytes())
    assert run(unseen_model(), "auto").backend == "tape"


def test_many_processes_can_start_at_once(cache):
    script = "import test_native_cache as t; print(t.run(t.unseen_model(), 'native')['x'].item())"
    here = os.path.dirname(__file__)
    command = [sys.executable, "-c", script]
    processes = [subprocess.Popen(command, cwd=here, stdout=subprocess.PIPE) for _ in range(4)]
    answers = [float(process.communicate(timeout=120)[0]) for process in processes]
    np.testing.assert_allclose(answers, -0.5, atol=1e-12)
    assert len(list(cache.iterdir())) == 1


def test_no_text_or_number_of_the_users_reaches_the_source():
    awkward = 'Zq"*/ #error\n'

    class ZqModel(pm.Model):
        states = (awkward,)
        Zq_rate: float = 0.123456

        def equations(self, t, state):
            return {awkward: (0.654321 * pm.noise(awkward) - self.Zq_rate) * state[awkward]}

    source = c_source(lower(trace(ZqModel())).program, 1)
    assert not any(text in source for text in ("Zq", "#error", "123456", "654321"))
    both = [
        pm.simulate(ZqModel(), 1, {awkward: 1}, dt=0.01, seed=1, backend=backend)[awkward]
        for backend in ("tape", "native")
    ]
    np.testing.assert_array_equal(*both)


def test_cc_may_hold_a_launcher_and_arguments(tmp_path, monkeypatch):
    launcher = tmp_path / "my launcher"
    launcher.write_text('#!/bin/sh\necho "$@" > "$0.log"\nexec "$@"\n')
    launcher.chmod(0o700)
    monkeypatch.setenv("CC", f"'{launcher}' cc -ffast-math -DPLAIN=$HOME")
    native = run(unseen_model(), "native")
    assert (tmp_path / "my launcher.log").read_text().startswith("cc -ffast-math -DPLAIN=$HOME ")
    assert np.array_equal(native["x"], run(unseen_model(), "tape")["x"])
    assert sys.float_info.min / 2 > 0  # fast math would turn off subnormals in the whole process


def test_a_missing_cc_is_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler -O1")
    with pytest.warns(UserWarning, match="CC names 'no-such-compiler'"):
        run(unseen_model(), "native")


@pytest.mark.parametrize("variable", ["MALCORE_CACHE", "XDG_CACHE_HOME"])
def test_a_tilde_in_the_cache_is_the_home_directory(tmp_path, monkeypatch, variable):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MALCORE_CACHE")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv(variable, "~/k")
    run(unseen_model(), "native")
    assert len(list((tmp_path / "home/k").rglob("*.kernel"))) == 1
    assert not (tmp_path / "~").exists()
