"""Noticing that the equations draw random numbers, which a trace freezes."""

import pickle
import random
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pymal.language.captured import Captured
from pymal.language.system import System

# Code that names none of these is not worth a second trace, unless a global generator moved.
_NAMES_OF_DRAWS = frozenset({
    "Generator", "Random", "RandomState", "SystemRandom", "binomial", "default_rng", "exponential",
    "gauss", "lognormal", "normal", "poisson", "rand", "randn", "random", "rng", "rvs", "sample",
    "standard_normal", "uniform",
})  # fmt: skip


def global_generators() -> bytes:
    """The states of NumPy's global generator, which SciPy shares, and of Python's."""
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate()))  # noqa: NPY002


def frozen_draws(
    title: str, system: System, captured: Captured, before: bytes, again: Callable[[], System]
) -> str:
    """A warning if tracing `system` drew random numbers, or else "".

    `before` is `global_generators` before that trace, and `again` repeats it.
    """
    named = not _NAMES_OF_DRAWS.isdisjoint(captured.names)
    moved = global_generators() != before
    # Another thread may have moved a global generator, so that alone proves nothing.
    drew = named and moved
    if not drew and (named or moved or captured.generators):
        states = _states(captured.generators)
        other = again()
        drew = _states(captured.generators) != states or other.form != system.form
        _restore(captured.generators, states)
    if not drew:
        return ""
    return (
        f"{title} draws random numbers in its equations or outputs. These run once, on symbols, so "
        "each number is drawn once and is the same at every time and on every path. For noise, "
        "write intensity * pm.noise(name). For a value that differs between runs, make it a "
        "parameter and pass the draws in vary=."
    )


def _states(generators: Iterable[Any]) -> list[bytes]:
    return [pickle.dumps(_access(generator)[0]()) for generator in generators]


def _restore(generators: Iterable[Any], states: list[bytes]) -> None:
    """Take back the second trace's draws, so that the user's stream goes on as without it."""
    for generator, state in zip(generators, states, strict=True):
        _access(generator)[1](pickle.loads(state))


def _access(generator: Any) -> tuple[Callable[[], Any], Callable[[Any], None]]:
    if isinstance(generator, random.Random):
        return generator.getstate, generator.setstate
    if isinstance(generator, np.random.RandomState):
        return lambda: generator.get_state(legacy=False), generator.set_state
    bits = generator.bit_generator
    return lambda: bits.state, lambda state: setattr(bits, "state", state)
