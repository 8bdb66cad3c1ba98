"""Small models, and ways to make more, for the tests of the engine and the language."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

import pymal as pm


class Linear(pm.Model):
    states = ("x",)
    nonnegative = False

    a: float = 0.0
    b: float = -1.0
    T: pm.Delay = 1.0
    mortality: pm.Rate = 0.0
    additive: pm.Rate = 0.0
    proportional: pm.Rate = 0.0

    def equations(self, t, state):
        x = state.x
        noise = (self.additive + self.proportional * x) * pm.noise("w")
        return {"x": self.a * x + self.b * pm.delayed(x, self.T, self.mortality) + noise}


def model_of(equations, states="x", *, outputs=None, nonnegative=False, **parameters):
    """A model of a new class, from functions of (self, t, state)."""
    body = {"states": tuple(states.split()), "nonnegative": nonnegative, "equations": equations}
    if outputs:
        body["outputs"] = outputs
    body["__annotations__"] = {n: pm.Delay if n.startswith("T") else Any for n in parameters}
    return type("Toy", (pm.Model,), body | {"__module__": equations.__module__})(**parameters)


def normals(steps, paths, seed, names=("w",)):
    """The engine's normals, shaped (noise, path, step): with dt = 1, z' = noise - z holds them."""
    model = model_of(lambda p, t, s: {n: pm.noise(n) - s[n] for n in names}, " ".join(names))
    run = pm.simulate(model, steps, dict.fromkeys(names, 0), dt=1, paths=paths, seed=seed)
    return np.array([run[name][:, 1:] for name in names])


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def same_bits(first, second):
    """Whether two solutions, or dicts of arrays, hold identical numbers."""
    return list(first) == list(second) and all(
        first[n].shape == second[n].shape and first[n].tobytes() == second[n].tobytes()
        for n in first
    )


def start_python(script, **environment):
    """A child process that has numpy as np, pymal as pm and this module's names."""
    opening = (
        f"import sys; sys.path.append({str(Path(__file__).parents[1])!r})\n"
        "import numpy as np, pymal as pm\nfrom support.toys import *\n"
    )
    return subprocess.Popen(
        [sys.executable, "-P", "-c", opening + textwrap.dedent(script)],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"} | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def run_python(script, **environment):
    with start_python(script, **environment) as child:
        output = child.communicate()[0]
    assert child.returncode == 0, output
    return output


def megabytes(field):
    """``VmRSS``, ``VmHWM`` or ``VmSize`` of this process."""
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1024
