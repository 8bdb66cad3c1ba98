"""pm.extinction_times."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support.linear_models import Geometric, Lagged, Patches, Spiral

import pymal as pm

CASE_D = pm.models.DelayedSEIRS.preset("case_d")
HISTORY = CASE_D.consistent_history(S=0.8, I=0.05)


def scanned(t, values, level, steps):
    """The start of the first steps + 1 values in a row that are below the level."""
    quiet = np.lib.stride_tricks.sliding_window_view(np.abs(values) < level, steps + 1, axis=-1)
    lasting = quiet.all(axis=-1)
    return np.where(lasting.any(axis=-1), t[lasting.argmax(axis=-1)], np.inf)


def test_plain_decay_ends_on_the_first_step_below_the_level():
    found = pm.extinction_times(Geometric(a=-0.5, sigma=0), (3, 30), {"x": 1}, below=1e-3, dt=0.01)
    assert found.times.shape == ()
    assert 0 <= found.times - (3 + np.log(1000) / 0.5) < 0.01
    assert found.lag == 0
    assert (found.probability(16), found.probability(16.82), found.interval(17)) == (0, 1, (1, 1))


def test_it_agrees_with_a_scan_of_the_whole_paths():
    model = CASE_D.replace(sigma_beta=0.7, sigma_I=0.1)
    run = {"dt": 0.25, "paths": 70, "seed": 1, "on_negative": "ignore"}
    solution = pm.simulate(model, (-50, 600), HISTORY, **run)
    found = pm.extinction_times(model, (-50, 600), HISTORY, below=3e-4, **run)
    assert found.lag == 25  # T1 and T2 in series; T3 carries no infection
    assert np.array_equal(found.times, scanned(solution.t, solution["I"], 3e-4, 100))
    assert 5 < found.censored.sum() < 65
    assert (found.times > scanned(solution.t, solution["I"], 3e-4, 0)).sum() > 20


def test_each_row_waits_for_its_own_lag():
    vary = {"tau": [0.0, 2.03, 7.0], "history.x": [1, 2, 3]}
    run = {"dt": 0.1, "paths": 20, "seed": 2, "vary": vary}
    solution = pm.simulate(Lagged(sigma=0.4), 60, {"x": 1}, **run)
    found = pm.extinction_times(Lagged(sigma=0.4), 60, {"x": 1}, below=0.05, **run)
    assert list(found.lag) == vary["tau"]
    assert list(found.vary) == list(vary)
    for row, steps in enumerate((0, 21, 70)):
        assert np.array_equal(
            found.times[row], scanned(solution.t, solution["x"][row], 0.05, steps)
        )
    assert found.probability([10, 20]).shape == found.quantile([0.1, 0.5]).shape == (3, 2)


def test_a_density_counts_to_its_cut_unless_a_lag_is_given():
    model = Lagged(tau=pm.delays.Gamma(mean=5, sd=2))
    run = {"below": 0.01, "dt": 0.1}
    assert pm.extinction_times(model, 200, {"x": 1}, **run).lag == model.tau.reach
    with pytest.raises(pm.InputError, match="no path could end"):
        pm.extinction_times(model, 20, {"x": 1}, **run)
    assert pm.extinction_times(model, 20, {"x": 1}, lag=10, **run).lag == 10


def test_infection_that_is_incubating_at_the_start_comes_back():
    run = {"below": 0.1, "dt": 0.1}
    assert pm.extinction_times(Lagged(), 99, {"x": 1}, initial={"x": 0}, **run).times > 5
    assert pm.extinction_times(Lagged(), 99, {"x": 0.05}, **run).times == 0


def test_passing_through_zero_or_going_negative_is_no_end():
    below = {"x": 0.1, "y": 0.1}
    found = pm.extinction_times(Spiral(), 99, {"x": 1, "y": 0}, below=below, dt=0.01)
    assert np.log(1 / 0.1 / np.sqrt(2)) / 0.05 < found.times < np.log(1 / 0.1) / 0.05


def test_every_group_must_be_below_its_own_level():
    found = pm.extinction_times(Patches(), 99, {"x": 1}, below={"x": [1e-6, 0.1]}, dt=0.01)
    assert found.times == pytest.approx(np.log(1e6) / 0.3, abs=0.01)


def test_first_passage_of_geometric_brownian_motion():
    dt, t = 0.01, np.array([10, 25, 60])
    found = pm.extinction_times(Geometric(), 60, {"x": 1}, below=0.1, dt=dt, paths=4000, seed=3)
    # Looking only at the steps acts as a level further away by 0.5826 sigma sqrt(dt).
    depth = np.log(10) + 0.5826 * 0.6 * np.sqrt(dt)
    shape = (depth / 0.6) ** 2
    exact = stats.invgauss(depth / 0.08 / shape, scale=shape).cdf(t)
    low, high = found.interval(t, 0.999)
    assert np.all((low < exact) & (exact < high))
    ended = int((found.times <= 25).sum())
    assert found.interval(25) == pytest.approx(stats.binomtest(ended, 4000).proportion_ci())
    assert found.quantile(0.5) == np.quantile(found.times, 0.5, method="inverted_cdf")
    assert found.quantile(0.99) == np.inf


def test_a_spell_cut_short_is_censored_and_widens_the_interval():
    whole = pm.extinction_times(Lagged(), 99, {"x": 1}, below=0.1, dt=0.1)
    time = float(whole.times)
    assert not pm.extinction_times(Lagged(), time + 5, {"x": 1}, below=0.1, dt=0.1).censored
    short = pm.extinction_times(Lagged(), time + 4.95, {"x": 1}, below=0.1, dt=0.1)
    assert short.censored
    assert short.earliest == time
    assert short.interval(time) == (0, 1)
    with pytest.warns(pm.ModelWarning, match="may be too low"):
        assert short.probability(time) == 0
    with pytest.raises(pm.InputError, match="after the run's end"):
        short.probability(99)


def test_events_act_at_once():
    model = pm.models.DelayedSEIRS.preset("case_a", T1=0, T2=0)
    history = model.consistent_history(S=0.8, I=0.05)
    run = {"below": 1e-6, "dt": 0.05}
    assert pm.extinction_times(model, 100, history, **run).censored
    cure = pm.events.Move(time=30, source="I", target="S", fraction=1)
    assert pm.extinction_times(model, 100, history, events=[cure], **run).times == 30


def test_results_do_not_depend_on_threads_blocks_or_back_end(capsys):
    def times(**options):
        model = CASE_D.replace(sigma_beta=0.5)
        run = {"below": 5e-3, "dt": 0.25, "seed": 4, "on_negative": "ignore"}
        return pm.extinction_times(model, 2000, HISTORY, **run, **options)

    whole = times(paths=66, workers=2, progress=True, backend="native")
    parts = [times(paths=range(a, b), backend="tape") for a, b in ((0, 1), (1, 40), (40, 66))]
    assert np.array_equal(whole.times, np.concatenate([part.times for part in parts]))
    assert whole.negative_paths == sum(part.negative_paths for part in parts)
    assert "66/66" in capsys.readouterr().err


def test_saving_tables_and_the_plot(tmp_path):
    vary = {"sigma": [0.5, 0.7]}
    found = pm.extinction_times(Geometric(), 50, {"x": 1}, below=0.1, dt=0.02, paths=9, vary=vary)
    found.save(tmp_path / "times.npz")
    loaded = pm.load(tmp_path / "times.npz")
    assert loaded.seed == found.seed is not None
    assert np.array_equal(loaded.to_dataframe()["censored"], found.censored.ravel())
    figure = loaded.plot()
    assert [line.get_ydata()[-1] for line in figure.axes[0].lines] == list(found.probability(50))
    assert len(figure.axes[0].collections) == 2


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Geometric(), {"below": 0}, "below = 0"),
        (Geometric(), {"below": "low"}, "not numeric"),
        (Geometric(), {"below": {"I": 1}}, "no state 'I'"),
        (Geometric(), {"below": {}}, "no level for x"),
        (Geometric(), {"below": 1, "lag": -1}, "lag = -1"),
        (Patches(), {"below": {"x": [1, 2, 3]}}, "each group"),
        (Spiral(), {"below": 1}, "which states are infected"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        pm.extinction_times(model, 10, dict.fromkeys(model.states, 1), dt=0.1, **options)


ON_RANKS = """
import sys
from mpi4py import MPI
from support.linear_models import Lagged
import pymal as pm

comm = MPI.COMM_WORLD
def times(below=0.05, **options):
    return pm.extinction_times(Lagged(sigma=0.4), 60, {"x": 1}, below=below, dt=0.1, **options)

for options in ({"paths": 2}, {"paths": 50, "vary": {"tau": [1, 4]}}):
    shared = times(comm=comm, **options)
    alone = times(seed=shared.seed, **options)
    same = (shared.times == alone.times).all() and (shared.earliest == alone.earliest).all()
    seeds = comm.allgather(shared.seed)
    sys.stdout.write(f"<same {same and len(set(seeds)) == 1}>")
for below, message in ((1 + comm.rank, "differs from rank 0"), (1 - comm.rank, "above zero")):
    try:
        times(below, paths=9, comm=comm)
    except pm.InputError as error:
        sys.stdout.write(f"<refused {message in str(error)}>")
"""


@pytest.mark.heavy
def test_real_ranks_give_the_serial_result():
    pytest.importorskip("mpi4py")
    launcher = Path(sys.executable).with_name("mpiexec")
    if not launcher.exists():
        pytest.skip("no mpiexec beside this Python")
    search = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    done = subprocess.run(
        [launcher, "-n", "3", sys.executable, "-P", "-c", ON_RANKS],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(search)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    assert (done.stdout.count("<same True>"), done.stdout.count("<refused True>")) == (6, 6)
