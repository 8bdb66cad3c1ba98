"""Recording how the norm of a perturbation grows."""

from typing import Any

import numpy as np

from pymal.errors import AnalysisError, warn
from pymal.parameters.fields import Floats
from pymal.simulation.plan import Job
from pymal.simulation.scheduler import Batch
from pymal.transforms.tangent import LOG_NORM

_MOST_FOLDS = 600


def log_norms(job: Job, batch: Batch) -> Floats:
    """Shaped (rows, paths, times), from a job that keeps `LOG_NORM`."""
    return job.named(batch.values, (job.rows.count, job.paths_a_row))[LOG_NORM]


def record_times(first: float, steps: int, every: int, dt: float) -> Any:
    """Up to about a thousand times of renormalisation, from step `first` to step `steps`."""
    stride = every * max(1, int((steps - first) / (1024 * every)))
    return dt * np.arange(steps - steps % every, first - 1e-9, -stride)[::-1]


def warn_if_brief(job: Job, transient: float) -> None:
    if (reach := max(job.inputs.delays.lookback_time, default=0.0)) > transient:
        warn(
            f"The delays reach back {reach:.4g}, further than the transient of {transient:.4g}, so "
            f"the start still weighs on the result. Drop more of a longer run, with t_end of "
            f"{10 * reach:.3g} or more."
        )


def require_in_range(job: Job, exponent: float) -> None:
    """The stored past has one scale, so its newest values must not underflow beside its oldest."""
    if -exponent * (reach := max(job.inputs.delays.lookback_time, default=0.0)) > _MOST_FOLDS:
        raise AnalysisError(
            f"The perturbation falls by more than exp(-{_MOST_FOLDS}) within the longest lag, "
            f"{reach:.4g}, which floating point cannot follow: the exponent is about "
            f"{exponent:.3g} or lower. Shorten the delays that have no effect."
        )
