"""Stepping a small perturbation beside a model's states, and recording how its norm grows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymal.errors import AnalysisError, warn
from pymal.language.system import Jump, Rescaling, System
from pymal.parameters.fields import Floats
from pymal.simulation.execution import Batch
from pymal.simulation.job import Job
from pymal.symbolic import graph
from pymal.symbolic.calculus import differentiate
from pymal.symbolic.graph import Node
from pymal.symbolic.symbol import as_symbol

# These appear in messages, and no state of a model is named with a space.
PERTURBATION = "the perturbation"
LOG_NORM = "the perturbation's size"

TRACE = 1e-60
"""Stands in for no infection, at which ``np.maximum(0, I)`` would have the wrong slope."""

_MOST_FOLDS = 600


def irregular(count: int) -> Floats:
    """Numbers between 1 and 2 that no symmetry of a model will share."""
    numbers: Floats = 1 + np.sqrt(np.arange(2.0, count + 2) * np.pi) % 1
    return numbers


def tangent_of(system: System, roots: Sequence[Node], perturbed: Sequence[int]) -> list[Node]:
    """The derivatives of `roots` along a perturbation that is placed after the system's states."""
    size = len(system.rates)
    return differentiate(
        roots, {graph.state(index): graph.state(size + k) for k, index in enumerate(perturbed)}
    )


def with_perturbation(
    system: System,
    perturbed: Sequence[int],
    background: Mapping[Node, Node],
    every: int,
    linearised: System | None = None,
) -> System:
    """`system` and its linearisation in `perturbed`, which is renormalised `every` so many steps.

    The linearisation reads the values of `background` in place of its keys. States that it does
    not depend on stand still: they would cost time, and might overflow. It may be
    that of other equations, `linearised`, with the same solution.
    """
    size = len(system.rates)
    linear = tangent_of(system, [(linearised or system).rates[i] for i in perturbed], perturbed)
    linear = graph.substitute(linear, background)
    needed, fresh = set[int](), linear
    while fresh:
        read = {n.value for n in graph.ordered(fresh) if n.op == "state" and n.value < size}
        fresh = [system.rates[index] for index in read - needed]
        needed |= read
    rates = tuple(rate if i in needed else graph.ZERO for i, rate in enumerate(system.rates))
    added = tuple(range(size, size + len(perturbed)))
    # A jump excites every mode, whereas a smooth history might be one of them.
    kick = Jump(0.0, dict(zip(added, map(graph.constant, irregular(len(added))), strict=True)))
    return replace(
        system,
        rates=rates,
        outputs={},
        output_values=(),
        jumps=(kick,),
        rescaling=Rescaling(added, size + len(added), every),
    ).with_states({PERTURBATION: as_symbol(linear), LOG_NORM: 0.0})


def log_norms(job: Job, batch: Batch) -> Floats:
    """Shaped (rows, paths, times), from a job that keeps `LOG_NORM`."""
    return job.named(batch.values, (job.rows.count, job.paths_a_row))[LOG_NORM]


def record_times(first: float, steps: int, every: int, dt: float) -> Any:
    """Up to about a thousand times of renormalisation, from step `first` to step `steps`."""
    stride = every * max(1, int((steps - first) / (1024 * every)))
    return dt * np.arange(steps - steps % every, first - 1e-9, -stride)[::-1]


def warn_if_brief(job: Job, transient: float) -> None:
    if (reach := max(job.binding.lookback_time, default=0.0)) > transient:
        warn(
            f"The delays reach back {reach:.4g}, further than the transient of {transient:.4g}, so "
            f"the start still weighs on the result. Drop more of a longer run, with t_end of "
            f"{10 * reach:.3g} or more."
        )


def require_in_range(job: Job, exponent: float) -> None:
    """The stored past has one scale, so its newest values must not underflow beside its oldest."""
    if -exponent * (reach := max(job.binding.lookback_time, default=0.0)) > _MOST_FOLDS:
        raise AnalysisError(
            f"The perturbation falls by more than exp(-{_MOST_FOLDS}) within the longest lag, "
            f"{reach:.4g}, which floating point cannot follow: the exponent is about "
            f"{exponent:.3g} or lower. Shorten the delays that have no effect."
        )
