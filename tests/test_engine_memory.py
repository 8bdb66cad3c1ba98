"""Memory does not grow with the length of a run or with the number of calls."""

import sys

import pytest
from support.toys import run_python

pytestmark = [pytest.mark.heavy, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]


def test_peak_memory_is_the_same_for_1e5_and_1e8_steps():
    script = """
        model = Linear(additive=0.1, T=0.5)
        pm.simulate(model, 1, {"x": 1}, dt=0.01, backend="native")
        for t_end in (1e3, 1e6):
            times = np.linspace(0, t_end, 100)
            pm.simulate(model, t_end, {"x": 1}, dt=0.01, t_eval=times, seed=1, backend="native")
            print(megabytes("VmHWM"))
    """
    short, long = map(float, run_python(script).split())
    assert long - short < 1


@pytest.mark.parametrize(
    ("calls", "model"),
    [
        (10_000, "base"),
        (10_000, "base.replace(a=-1e-5 * i, T=1 + 1e-5 * i)"),
        (400, "base.replace(T=pm.delays.Uniform(1, 9 + 1e-5 * i))"),
    ],
    ids=["same", "new parameters", "new densities"],
)
def test_memory_is_flat_over_many_calls(calls, model):
    script = f"""
        import gc
        base = Linear(additive=0.1)
        for i in range({calls + 101}):
            pm.simulate({model}, 2, {{"x": 1}}, dt=0.1, seed=i, backend="tape")
            if i in (100, {calls + 100}):
                gc.collect()
                print(megabytes("VmRSS"))
    """
    before, after = map(float, run_python(script).split())
    assert after - before < 1
