"""Requests past a limit are refused at once, in a process with little memory and CPU time."""

import json
import re
import sys

import pytest
from support.toys import run_python

pytestmark = [pytest.mark.heavy, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]

REFUSED = {
    "run(Linear(T=1e12))": "T reaches back 1e\\+12.*larger dt",
    "run(Linear(T=1e308), dt=1e-3)": "T reaches back",
    "run(Linear(), vary={'T': [1, 1e12]})": "T reaches back",
    "run(Linear(), dt=1e-300)": "dt = 1e-300.*larger dt",
    "run(Linear(), dt=5e-324)": "dt = 5e-324",
    "run(Linear(), 1e300)": "shorter span",
    "run(Linear(), paths=10**12)": "paths = 1000000000000.*fewer",
    "run(Linear(), paths=1e9, t_eval=1)": "GiB",
    "run(Linear(), paths=3e7, t_eval=1)": "GiB",
    "run(Linear(), 1e9)": "output.*t_eval",
    "run(Linear(T=stats.halfcauchy()))": "no finite mean",
    "run(Linear(T=stats.pareto(1.01)))": "Truncated",
    "run(Linear(T=pm.delays.Exponential(mean=1e6)))": "limit is 4,000,000.*Truncated",
    "run(Linear(T=pm.delays.LogNormal(mean=1, sd=1e3)))": "Truncated",
    "run(Linear(T=pm.delays.Uniform(0, 3.9e5)))": "GiB",
    "run(Linear(T=np.full(40, 1.9e6)))": "GiB.*larger dt",
    "run(Linear(T=1.9e6), history=np.cos)": "GiB.*larger dt",
    "run(model_of(lambda p, t, s: {'x': pm.delayed(pm.delayed(t, 1e6), 1e6 + 1)}), dt=0.06)": "GiB",
    "run(Linear(), history=np.ones(3 * 10**6))": "3,000,000 scalar states",
    "run(Linear(a=np.zeros(3 * 10**6)))": "3,000,000 scalar states",
    "run(toy(lambda x: np.outer(x, x).sum()), history=np.ones(6000))": "36,000,000 entries",
    "run(toy(lambda x: np.broadcast_to(x, 10**10).sum()))": "limit is 30,000,000",
    "run(toy(lambda x: pm.noise('w', 10**9).sum()))": "limit is 30,000,000",
    "run(toy(lambda x: np.broadcast_to(1.0, (6000, 6000)) @ x), history=np.ones(6000))": "entries",
}

SCRIPT = """
    import json, resource, signal
    from scipy import stats

    def run(model, t_end=1, history=1, **options):
        pm.simulate(model, t_end, {"x": history}, **{"dt": 0.1} | options)

    def toy(rate):
        return model_of(lambda p, t, s: {"x": rate(s.x)})

    def out_of_time(*_):
        raise TimeoutError("not refused within 3 s of CPU time")

    run(Linear(T=stats.expon()))
    signal.signal(signal.SIGPROF, out_of_time)
    resource.setrlimit(resource.RLIMIT_AS, (int(megabytes("VmSize") + 500) << 20,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
    outcomes = {}
    for call in CALLS:
        signal.setitimer(signal.ITIMER_PROF, 3)
        try:
            outcomes[call] = repr(eval(call))
        except Exception as error:
            outcomes[call] = f"{type(error).__name__}: {error}"
    signal.setitimer(signal.ITIMER_PROF, 0)
    print(json.dumps(outcomes))
"""


@pytest.fixture(scope="module")
def outcomes():
    return json.loads(run_python(SCRIPT.replace("CALLS", repr(list(REFUSED)))))


@pytest.mark.parametrize("call", REFUSED)
def test_refused_quickly_and_clearly(outcomes, call):
    assert re.match(f"(Limit|Input)Error: .*{REFUSED[call]}", outcomes[call]), outcomes[call]
