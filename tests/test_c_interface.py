"""An outside Cython module, compiled against the installed package."""

import importlib
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.cases import HISTORY
from support.waits import CYCLE, Cycle

import pymal as pm

BUILD = """
import malcore
from Cython.Build import cythonize
from setuptools import Extension, setup

extension = Extension("final_states", ["final_states.pyx"], extra_compile_args=["-O0", "-g0"])
modules = cythonize(extension, include_path=[malcore.get_include()], language_level=3)
setup(ext_modules=modules, script_args=["build_ext", "--inplace"])
"""


@pytest.mark.heavy
def test_an_outside_module_gets_the_bits_of_simulate(tmp_path, monkeypatch):
    shutil.copy(Path(__file__).parent / "outside" / "final_states.pyx", tmp_path)
    subprocess.run([sys.executable, "-c", BUILD], cwd=tmp_path, check=True)
    monkeypatch.syspath_prepend(tmp_path)
    outside = importlib.import_module("final_states")

    model = pm.models.DelayedSEIRS.preset("case_c", sigma_beta=0.03, sigma_I=0.01)
    history = HISTORY | {"I": lambda t: 0.05 * np.exp(t / 500)}
    run = {"dt": 0.5, "paths": 21, "seed": 5, "vary": {"beta": [0.2, 0.3]}, "on_negative": "ignore"}
    time, states = outside.final_states(pm.stepper(model, (10, 200), history, **run))
    solution = pm.simulate(model, (10, 200), history, t_eval=200, **run)
    assert time == 200
    np.testing.assert_array_equal(states.T, [solution[name].ravel() for name in model.states])

    run = {"dt": 0.5, "initial": {"egg": 0.6}, "vary": {"hatching": np.linspace(0, 30, 35)}}
    _, states = outside.final_states(pm.stepper(Cycle(), 400, CYCLE, **run))
    solution = pm.simulate(Cycle(), 400, CYCLE, t_eval=400, **run)
    np.testing.assert_array_equal(states.T, [solution[name].ravel() for name in Cycle.states])

    answers = outside.misuse(pm.stepper(model, 10, HISTORY, dt=0.5, paths=5))
    np.testing.assert_array_equal(answers, [-1, np.nan, 0, 0, 5, 0, np.nan, np.nan])
    with pytest.raises(TypeError, match="not a stepper"):
        outside.final_states(model)
