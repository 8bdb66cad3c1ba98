"""Small models, checks and child processes for the tests of large ensembles."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np

import pymal as pm

MPIEXEC = Path(sys.executable).with_name("mpiexec")
HISTORY = {"x": 1.0}
RUN = {"dt": 0.1, "t_eval": [0.5, 2.0, 1.25], "seed": 5}
LEVELS = np.array([0, 1e-4, 0.003, 0.02, 0.25, 1 / 3, 0.5, 0.77, 0.95, 0.999, 1])


class Walk(pm.Model):
    """Its outputs are awkward to summarise: ties, heavy tails, a tiny spread, many decades."""

    states = ("x",)
    nonnegative = False
    rate: float = 0.5
    sigma: float = 1.0
    lag: pm.Delay = 0.7

    def equations(self, t, state):
        return {"x": -self.rate * pm.delayed(state.x, self.lag) + self.sigma * pm.noise("w")}

    def outputs(self, t, state):
        x = state.x
        return {
            "ties": np.where(x > 1, 2.0, np.where(x > 0, 0.0, -1.0)),
            "heavy": 1 / (x * x),
            "narrow": 1e8 + x,
            "decades": np.exp(-150 + 150 * np.tanh(x)),
        }


def check_against_numpy(summary, solution):
    axis = int(bool(solution.vary))
    assert summary.count == len(solution.paths)
    assert summary.negative_paths == solution.negative_paths
    np.testing.assert_array_equal(summary.t, solution.t)
    for name in solution:
        values = np.ascontiguousarray(np.moveaxis(solution[name], axis, -1))
        mean, std = values.mean(axis=-1), values.std(axis=-1, ddof=1)
        assert summary.mean[name].shape == mean.shape
        # A mean near zero is the difference of larger numbers, in NumPy's sum too.
        assert np.all(abs(summary.mean[name] - mean) <= 1e-12 * abs(mean) + 1e-15 * std)
        np.testing.assert_allclose(summary.std[name], std, rtol=1e-12)
        np.testing.assert_allclose(summary.stderr[name], std / summary.count**0.5, rtol=1e-12)
        found = summary.quantile(name, LEVELS)
        low, high = (np.quantile(values, (LEVELS + s).clip(0, 1), axis=-1) for s in (-0.005, 0.005))
        assert np.all((low <= found) & (found <= high)), name
        np.testing.assert_array_equal(found[[0, -1]], [values.min(-1), values.max(-1)])


def check_same_bits(a, b):
    assert (a.paths, a.negative_paths, list(a.mean)) == (b.paths, b.negative_paths, list(b.mean))
    for name in a.mean:
        np.testing.assert_array_equal(a.mean[name], b.mean[name])
        np.testing.assert_array_equal(a.std[name], b.std[name])
        np.testing.assert_array_equal(a.quantile(name, LEVELS), b.quantile(name, LEVELS))


def start(folder, code, *arguments, ranks=None, **environment):
    """Run `code` in `folder` in a new process, or on MPI ranks, with this module's names."""
    script = folder / "job.py"
    preamble = "import sys\nfrom support.hpc import *\n"
    if ranks:
        preamble += "from mpi4py import MPI\ncomm = MPI.COMM_WORLD\n"
    script.write_text(preamble + textwrap.dedent(code))
    search = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    inherited = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    settings = {"PYTHONPATH": os.pathsep.join(search), "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [*([MPIEXEC, "-n", str(ranks)] if ranks else []), sys.executable, script, *arguments],
        cwd=folder,
        env=inherited | settings | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, *statuses):
    """Its output, once it has ended with one of `statuses`, by default 0."""
    try:
        output = process.communicate(timeout=120)[0]
    finally:
        process.kill()
    assert process.returncode in (statuses or (0,)), output
    return output
