"""Stepping a small perturbation beside a model's states."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pymal.errors import AnalysisError
from pymal.language.system import Jump, Rescaling, System
from pymal.parameters.fields import Floats
from pymal.symbolic import graph
from pymal.symbolic.calculus import differentiate
from pymal.symbolic.graph import Node
from pymal.symbolic.symbol import as_symbol

# These appear in messages, and no state of a model is named with a space.
PERTURBATION = "the perturbation"
LOG_NORM = "the perturbation's size"


def irregular(count: int) -> Floats:
    """Numbers between 1 and 2 that no symmetry of a model will share."""
    numbers: Floats = 1 + np.sqrt(np.arange(2.0, count + 2) * np.pi) % 1
    return numbers


def tangent_of(system: System, roots: Sequence[Node], perturbed: Sequence[int]) -> list[Node]:
    """The derivatives of `roots` along a perturbation that is placed after the system's states."""
    size = system.size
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
    system, size = system.scalar, system.size
    if any(map(graph.is_varying_lag, system.delays)):
        raise AnalysisError(
            "A perturbation cannot be followed through a lag that varies, as in pm.delayed(..., "
            "longest=). Give a constant delay without longest=, or use pm.fit_extinction_rate."
        )
    linear = tangent_of(
        system, [(linearised or system).scalar.rates[i] for i in perturbed], perturbed
    )
    linear = graph.substitute(linear, background)
    needed, fresh = set[int](), linear
    while fresh:
        read = {n.index for n in graph.ordered(fresh) if graph.is_state(n) and n.index < size}
        fresh = [system.rates[index] for index in read - needed]
        needed |= read
    rates = tuple(rate if i in needed else graph.ZERO for i, rate in enumerate(system.rates))
    added = tuple(range(size, size + len(perturbed)))
    # A jump excites every mode, whereas a smooth history might be one of them.
    kick = Jump(0.0, dict(zip(added, map(graph.constant, irregular(len(added))), strict=True)))
    return (
        replace(
            system,
            rates=rates,
            outputs={},
            output_values=(),
            jumps=(kick,),
            rescaling=Rescaling(added, size + len(added), every),
        )
        .with_states({PERTURBATION: as_symbol(linear), LOG_NORM: 0.0})
        .scalar
    )
