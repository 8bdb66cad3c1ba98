"""Real ranks. Each job checks several things, since starting one is dear."""

import numpy as np
import pytest
from support.hpc import HISTORY, RUN, Walk, check_against_numpy, check_same_bits, finish, start

import pymal as pm

RATES = [0.1, 0.4, 0.5, 0.9]
CALLS = {
    "many": {"paths": 70_001},
    "rows": {"paths": 700, "vary": {"rate": RATES}},
    "few": {"paths": 2},
}


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.heavy
def test_ranks_change_no_bit(tmp_path, ranks):
    code = f"""
        call = (Walk(), 2, HISTORY)
        for name, options in {CALLS}.items():
            for workers in (1, 2):
                summary = pm.summarize(*call, **RUN, **options, workers=workers, comm=comm)
                summary.save(f"{{name}}-{{workers}}-{{comm.rank}}.npz")
        for options in ({{"vary": {{"rate": {RATES}}}, "paths": 9}}, {{}}):
            first = pm.simulate(*call, **RUN, **options, comm=comm, resumable=True)
            rest = pm.resume(Walk(), first, 3, comm=comm)
            options["t_eval"] = [*first.t, *rest.t]
            alone = pm.simulate(Walk(), 3, HISTORY, **RUN | options)
            assert np.array_equal(np.concatenate([first["x"], rest["x"]], axis=-1), alone["x"])

        drawn = pm.summarize(*call, dt=0.1, paths=99, comm=comm, progress=True)
        check_same_bits(drawn, pm.summarize(*call, dt=0.1, paths=99, seed=drawn.seed))
        assert len(set(comm.allgather(drawn.seed))) == 1
        assert pm.simulate(Walk(sigma=0), 2, HISTORY, dt=0.1, comm=comm).seed is None

        from pymal.simulation.mpi import Ranks
        from pymal.simulation.resources import available_cpus
        with Ranks(comm) as shared:
            threads = shared.gather(shared.workers(None) or available_cpus())
        assert min(threads) >= 1 and sum(threads) <= max(available_cpus(), comm.size)

        from pymal.simulation.resources import available_memory
        whole = available_memory()
        with Ranks(comm):
            assert available_memory() < 1.4 * whole / comm.size
    """
    assert "99/99" in finish(start(tmp_path, code, ranks=ranks))
    for name, options in CALLS.items():
        alone = pm.summarize(Walk(), 2, HISTORY, **RUN, **options)
        check_against_numpy(alone, pm.simulate(Walk(), 2, HISTORY, **RUN, **options))
        for workers, rank in np.ndindex(2, ranks):
            check_same_bits(pm.load(tmp_path / f"{name}-{workers + 1}-{rank}.npz"), alone)


@pytest.mark.heavy
def test_an_error_on_one_rank_is_raised_on_all(tmp_path):
    code = """
        def fails(kind, message, function=pm.summarize, model=Walk(), history=HISTORY, **options):
            end = options.pop("end", 2)
            try:
                function(model, end, history, **RUN | {"paths": 9} | options, comm=comm)
            except kind as error:
                assert message in str(error), error
            else:
                raise AssertionError(message)

        odd = comm.rank == 1
        for function in (pm.summarize, pm.simulate):
            fails(ValueError, "dt = -1.0", function, dt=-1 if odd else 0.1)
            fails(ValueError, "workers = 0", function, workers=0 if odd else 1)
            fails(ValueError, "differs from rank 0 in seed", function, seed=comm.rank)
            fails(ValueError, "parameter rate", function, Walk(rate=odd + 1))
            fails(ZeroDivisionError, "zero", function, history={"x": lambda t: 1 / (not odd)})
            # The other ranks have hours of work before them.
            rows = {"rate": [0.5, 0.5, -1e6]}
            fails(pm.SimulationError, "row 2", function, vary=rows, paths=32, end=1e9)

        ending = {"dt": 0.1, "paths": 3, "below": {"x": 0.1}, "comm": comm}
        for name, value in [("below", {"x": 0.2}), ("lag", 1.5), ("dt", 0.05)]:
            try:
                pm.extinction_times(Walk(), 2, HISTORY, **ending | ({name: value} if odd else {}))
            except ValueError as error:
                assert f"differs from rank 0 in {name} (" in str(error), error
            else:
                raise AssertionError(name)

        def unpicklable(t):
            class Local(Exception): ...
            if odd:
                raise Local("no data")
            return 1.0

        fails(Exception, "no data", history={"x": unpicklable})
        fails(OSError, "Could not save", checkpoint="missing/run.npz")
        fails(ValueError, "in checkpoint", checkpoint="run.npz" if odd else None)
        open(f"reached{comm.rank}", "w").close()
        comm.Barrier()
        pm.summarize(Walk(), 2, HISTORY, dt=0.1, paths=9 * (not odd), comm=comm)
    """
    assert "paths = 0 is too small" in finish(start(tmp_path, code, ranks=3), 1)
    assert len(list(tmp_path.glob("reached*"))) == 3


@pytest.mark.heavy
def test_mixed_simd_levels_warn(tmp_path):
    code = """
        import warnings
        if comm.rank:
            from pymal.simulation import plan
            plan.simd_level = lambda: "other"
        with warnings.catch_warnings(record=True) as caught:
            summary = pm.summarize(Walk(), 2, HISTORY, **RUN, paths=9, comm=comm)
        assert [w.category.__name__ for w in caught] == ["ReproducibilityWarning"]
        assert "other" in summary.provenance.simd.split("+")
    """
    finish(start(tmp_path, code, ranks=2))
