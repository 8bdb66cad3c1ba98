import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.hpc import HISTORY, RUN, Walk, finish, start

import pymal as pm
from pymal import errors


@pytest.mark.heavy
def test_pools_pass_models_results_and_errors(tmp_path):
    code = """
        import multiprocessing

        def work(model, paths):
            return pm.summarize(model, 2, HISTORY, **RUN, paths=paths, workers=2)

        def with_pool(method):
            def apply(calls):
                with multiprocessing.get_context(method).Pool(1) as pool:
                    return pool.starmap(work, calls)
            return apply

        def with_joblib(calls):
            import joblib
            return joblib.Parallel(n_jobs=2)(joblib.delayed(work)(*call) for call in calls)

        def with_dask(scheduler):
            def apply(calls):
                import dask
                tasks = [dask.delayed(work)(*call) for call in calls]
                return dask.compute(*tasks, scheduler=scheduler, num_workers=1)
            return apply

        if __name__ == "__main__":
            model = Walk(lag=pm.delays.Gamma(mean=1, sd=0.4), rate=pm.forcing.Seasonal(0.5, 0.2))
            calls = [(model, range(2000)), (model, range(2000, 3000))]
            # This also fills the caches and starts threads before the fork.
            expected = [work(*call) for call in calls]
            pools = [*map(with_pool, ["fork", "spawn"]), *map(with_dask, ["threads", "processes"])]
            for apply in [*pools, with_joblib]:
                for ours, theirs in zip(expected, apply(calls), strict=True):
                    check_same_bits(ours, theirs)
                try:
                    apply([(Walk(rate=1e200), 5)])
                except pm.SimulationError as error:
                    assert "NaN or infinite" in str(error)
                else:
                    raise AssertionError(apply)
    """
    finish(start(tmp_path, code))


def test_a_pickled_solution_resumes():
    first = pm.simulate(Walk(), 2, HISTORY, **RUN, paths=3, resumable=True)
    model, copy = pickle.loads(pickle.dumps((Walk(), first)))
    np.testing.assert_array_equal(pm.resume(model, copy, 3)["x"], pm.resume(model, first, 3)["x"])


@pytest.mark.parametrize(
    "kind", [c for c in vars(errors).values() if isinstance(c, type) and issubclass(c, Exception)]
)
def test_errors_pickle(kind):
    copy = pickle.loads(pickle.dumps(kind("the message")))
    assert (type(copy), str(copy)) == (kind, "the message")


def test_calls_from_many_threads_at_once():
    class Fresh(Walk):
        """Not yet in any cache, so the threads also race to trace and lower it."""

    shared = Fresh(lag=pm.delays.Gamma(mean=0.9, sd=0.3))

    def work(model, number):
        options = RUN | {
            "dt": 0.1 / (1 + number % 3),
            "seed": number,
            "paths": 1 + 20 * (number % 4),
        }
        first = pm.simulate(model, 2, HISTORY, **options, resumable=True)
        return pm.resume(model, first, 4)["x"], pm.summarize(model, 2, HISTORY, **options).mean["x"]

    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(work, [shared] * 48, range(48)))
    for number, result in enumerate(results):
        for ours, alone in zip(result, work(Walk(lag=shared.lag), number), strict=True):
            np.testing.assert_array_equal(ours, alone)
