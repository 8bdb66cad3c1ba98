import errno
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support.hpc import HISTORY, RUN, Walk, check_against_numpy, check_same_bits, finish, start

import pymal as pm
from pymal.ensembles import checkpoint, folding
from pymal.errors import ReproducibilityWarning
from pymal.results.archive import read_archive, write_archive

CALL = RUN | {"paths": 3000, "vary": {"rate": [0.1, 0.2, 0.3]}, "t_eval": np.linspace(0.1, 2, 300)}

# Saves often, and is slow enough to be caught at work on any machine.
JOB = """
    import signal, time
    from pymal.ensembles import checkpoint, folding

    checkpoint.SAVING_SHARE, checkpoint.SHORTEST_GAP = 1, {gap}
    folding._TASK_SECONDS, execute = 0.005, folding.execute
    def slowly(*arguments, **options):
        if arguments[1] > 2500:
            open("working", "w").close()
        time.sleep(0.03)
        return execute(*arguments, **options)
    folding.execute = slowly
    {before}
    summary = pm.summarize(Walk(), 2, HISTORY, **{call}, checkpoint="run.npz", {options})
    summary.save("summary.npz")
"""


def job(folder, *, options="", before="", gap=0.0, ranks=None):
    call = CALL | {"t_eval": CALL["t_eval"].tolist()}
    code = JOB.format(options=options, before=before, gap=gap, call=call)
    return start(folder, code, ranks=ranks)


def summarize(path=None, model=None, history=HISTORY, t_span=2, **options):
    return pm.summarize(model or Walk(), t_span, history, checkpoint=path, **CALL | options)


def saved_runs(path):
    parts = read_archive(path, kind="checkpoint")["parts"] if path.exists() else None
    return -1 if parts is None else parts[-1]["runs"].stop if parts else 0


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.02)


def interrupted(path, monkeypatch, after, **options):
    """Leave a checkpoint of a job that broke off once it had started the run `after`."""
    execute = folding.execute

    def breaking(job, first, *arguments, **keywords):
        if first > after:
            raise KeyboardInterrupt
        return execute(job, first, *arguments, **keywords)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(folding, "execute", breaking)
        patch.setattr(folding, "_TASK_SECONDS", 0.002)
        patch.setattr(checkpoint.Checkpoint, "save_if_due", lazily(after))
        summarize(path, workers=1, **options)


def lazily(after):
    return lambda self, tally: tally.runs.stop > after / 2 and self.save(tally)


@pytest.fixture(scope="module")
def unbroken():
    summary = summarize()
    check_against_numpy(summary, pm.simulate(Walk(), 2, HISTORY, **CALL))
    return summary


@pytest.mark.heavy
def test_sigkill_at_several_moments_changes_no_bit(tmp_path, unbroken):
    path, copy = tmp_path / "run.npz", tmp_path / "copy.npz"
    for moment, workers in [(0, 1), (500, 2), (3100, 1), (5000, 2)]:
        process = job(tmp_path, options=f"workers={workers}")
        wait_until(lambda: saved_runs(path) >= moment, process)  # noqa: B023
        process.kill()
        finish(process, -signal.SIGKILL)
        assert moment <= saved_runs(path) < 9000
        copy.write_bytes(path.read_bytes())
        check_same_bits(summarize(copy, workers=3 - workers), unbroken)


@pytest.mark.heavy
def test_sigterm_saves_and_then_ends_the_process(tmp_path, unbroken):
    process = job(tmp_path, gap=1e3, options="workers=1")
    wait_until((tmp_path / "working").exists, process)
    assert saved_runs(tmp_path / "run.npz") == 0
    process.terminate()
    finish(process, -signal.SIGTERM)
    assert 2500 < saved_runs(tmp_path / "run.npz") < 9000
    check_same_bits(summarize(tmp_path / "run.npz"), unbroken)


@pytest.mark.heavy
def test_a_users_handler_runs_after_the_save_and_is_put_back(tmp_path, monkeypatch, unbroken):
    path, seen, execute = tmp_path / "run.npz", [], folding.execute

    def handler(number, frame):
        seen.append(saved_runs(path))

    def signalling(job, first, *arguments, **options):
        if first >= 3000 and not seen:
            signal.raise_signal(signal.SIGTERM)
        return execute(job, first, *arguments, **options)

    monkeypatch.setattr(folding, "execute", signalling)
    monkeypatch.setattr(folding, "_TASK_SECONDS", 0.002)
    previous = signal.signal(signal.SIGTERM, handler)
    try:
        check_same_bits(summarize(path, workers=1), unbroken)
    finally:
        assert signal.signal(signal.SIGTERM, previous) is handler
    assert seen == [3000]


@pytest.mark.heavy
def test_ranks_carry_on_after_sigterm_and_sigkill_in_other_numbers(tmp_path, unbroken):
    path = tmp_path / "run.npz"
    note_pid = "import os; Path(f'pid{comm.rank}').write_text(str(os.getpid()))"
    for ranks, moment, number in [(2, 1000, signal.SIGTERM), (3, 3100, signal.SIGKILL)]:
        process = job(tmp_path, options="comm=comm", before=note_pid, gap=0.1, ranks=ranks)
        wait_until(lambda: saved_runs(path) >= moment, process)  # noqa: B023
        os.kill(int((tmp_path / "pid1").read_text()), number)
        finish(process, *range(1, 256))
        assert moment <= saved_runs(path) < 9000
    finish(job(tmp_path, options="comm=comm", gap=0.5, ranks=2))
    check_same_bits(pm.load(tmp_path / "summary.npz"), unbroken)


def test_a_drawn_seed_is_kept_and_done_work_is_not_repeated(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    interrupted(path, monkeypatch, 300, seed=None, paths=200)
    done, firsts, execute = saved_runs(path), [], folding.execute
    monkeypatch.setattr(folding, "execute", lambda *a, **k: firsts.append(a[1]) or execute(*a, **k))
    with ThreadPoolExecutor(1) as pool:
        summary = pool.submit(summarize, path, seed=None, paths=200).result()
    assert min(firsts) == done > 0
    firsts.clear()
    check_same_bits(summary, summarize(path, seed=None, paths=200))
    assert not firsts
    check_same_bits(summary, summarize(seed=summary.seed, paths=200))


def namesake():
    class Walk(globals()["Walk"]):
        def equations(self, t, state):
            return {"x": super().equations(t, state)["x"] + 1e-6}

    return Walk()


class Other(Walk):
    pass


SMALL = {"paths": 20, "t_eval": [1, 2], "vary": {"rate": [0.1, 0.2]}}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": Other()}, "the model"),
        ({"model": namesake()}, "the equations"),
        ({"model": Walk(sigma=1 + 1e-15)}, "parameter sigma"),
        ({"model": Walk(lag=stats.gamma(3, scale=0.1))}, "parameter lag"),
        ({"history": {"x": 1.001}}, "history"),
        ({"history": {"x": lambda t: 1 + t}}, "history"),
        ({"t_span": (0.1, 2)}, "t0"),
        ({"t_span": 3}, "the end time"),
        ({"dt": 0.05}, "dt"),
        ({"t_eval": [1.5, 2]}, "t_eval"),
        ({"seed": 6}, "seed"),
        ({"seed": np.random.SeedSequence(5).spawn(1)[0]}, "seed"),
        ({"paths": range(1, 21)}, "paths"),
        ({"vary": {"rate": [0.1, 0.3]}}, "vary"),
        ({"events": [pm.events.Set(time=1, parameter="sigma", value=2)]}, "events"),
        ({"on_negative": "clip"}, "clipping"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_untouched(tmp_path, change, named):
    path = tmp_path / "run.npz"
    summarize(path, **SMALL)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"differs in {named}"):
        summarize(path, **SMALL | change)
    assert path.read_bytes() == before


def test_scipy_laws_are_told_apart_and_spelling_is_not(tmp_path):
    path = tmp_path / "run.npz"
    first = summarize(path, Walk(lag=stats.gamma(3, scale=0.1)), **SMALL)
    respelt = SMALL | {"seed": np.random.SeedSequence(5), "paths": range(20), "t_span": [0, 2.0]}
    check_same_bits(first, summarize(path, Walk(lag=stats.gamma(a=3.0, scale=0.1)), **respelt))
    with pytest.raises(ValueError, match="parameter lag"):
        summarize(path, Walk(lag=stats.gamma(3, scale=0.11)), **SMALL)


def test_another_simd_level_warns(tmp_path):
    path = tmp_path / "run.npz"
    summarize(path, **SMALL)
    write_archive(
        path, read_archive(path, kind="checkpoint") | {"simd": "other"}, kind="checkpoint"
    )
    with pytest.warns(ReproducibilityWarning, match="other"):
        summarize(path, **SMALL)


def test_a_full_disk_destroys_nothing(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    interrupted(path, monkeypatch, 300, paths=200)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"run\.npz.*No space"):
        patch.setattr(os, "fsync", full)
        summarize(path, paths=200)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before
    check_same_bits(summarize(path, paths=200), summarize(paths=200))


def test_paths_that_are_no_checkpoint(tmp_path):
    summarize(**SMALL).save(tmp_path / "result.npz")
    for path, error, message in [
        (tmp_path / "result.npz", pm.FileFormatError, "holds a result"),
        (tmp_path, ValueError, "not a file"),
        (tmp_path / "missing" / "run.npz", OSError, "Could not save"),
        (True, TypeError, "not a path"),
    ]:
        with pytest.raises(error, match=message):
            summarize(path, **SMALL | {"paths": 10**9})


def test_damaged_bytes_are_refused_or_harmless(tmp_path):
    path, rng = tmp_path / "run.npz", np.random.default_rng(3)
    expected, good = summarize(path, **SMALL), path.read_bytes()
    for trial in range(300):
        damaged, place = bytearray(good), int(rng.integers(len(good)))
        damaged[place] ^= 1 << int(rng.integers(8))
        path.write_bytes(damaged := damaged if trial % 3 else good[:place])
        try:
            check_same_bits(summarize(path, **SMALL), expected)
        except pm.FileFormatError as error:
            assert "run.npz" in str(error)
        assert path.read_bytes() == damaged


def test_impossible_contents_are_refused(tmp_path, monkeypatch):
    path, options = tmp_path / "run.npz", {"paths": 90}
    interrupted(path, monkeypatch, 100, **options)
    good = read_archive(path, kind="checkpoint")
    part = good["parts"][0]
    wrong = [
        *({key: "text"} for key in good.keys() - {"simd"}),
        *({"layout": good["layout"] | {key: n}} for key in good["layout"] for n in (0, 10**12)),
        *({"parts": [part | {key: np.zeros((1, 2, 3))}]} for key in part),
        {"parts": [part, part]},
        {"parts": [part | {"runs": range(1, 91)}]},
        {"parts": [part | {"moments": None}]},
        {"negative_runs": 3},
    ]
    for change in wrong:
        write_archive(path, good | change, kind="checkpoint")
        with pytest.raises(ValueError, match=r"run\.npz.* left as it is"):
            summarize(path, **options)
