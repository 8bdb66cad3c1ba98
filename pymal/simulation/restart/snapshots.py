"""The core's snapshots as named parts, which can be saved and which later versions can read."""

import functools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from malcore.plan import STREAM_STATE_WORDS
from pymal.errors import FileFormatError, InputError
from pymal.parameters import Component
from pymal.parameters.component import values_of
from pymal.parameters.fields import Floats
from pymal.simulation.plan import Job
from pymal.simulation.restart.identity import describe, dynamics_of, signature_of
from pymal.symbolic.graph import Node


def snapshot_of(job: Job, rows: Floats) -> dict[str, Any]:
    """All that `pymal.resume` needs beside the model. Arrays have one entry a run."""
    rest = rows

    def take(*shape: int) -> Floats:
        nonlocal rest
        taken, rest = np.split(rest, [int(np.prod(shape))], axis=1)
        return taken.reshape(len(rows), *shape)

    objects = {n: column for n, column in job.rows.given.items() if isinstance(column, list)}
    return {
        "t0": job.grid.t0,
        "t1": job.grid.t1,
        "step": job.grid.whole,
        "on_negative": job.request.on_negative,
        "identity": dynamics_of(job),
        "events": _stored(job.rows.schedule.events if job.rows.schedule else ()),
        "vary": {name: _stored(tuple(column)) for name, column in objects.items()},
        "states": {name: take(*variable.shape) for name, variable in job.system.states.items()},
        "mortality_integrals": {key: take() for key in _mortalities(job)},
        "streams": {
            name: {"words": take(STREAM_STATE_WORDS).astype(np.uint32), "normal": take()}
            for name in _streams(job)
        },
        "past": {
            key: take(window, job.method.storage.phases) for key, window in _windows(job).items()
        },
    }


def restored_rows(job: Job, snapshot: Mapping[str, Any]) -> Floats:
    """The inverse of `snapshot_of`. A past that is longer than this version needs will do."""
    parts = [(snapshot["states"][name], v.shape) for name, v in job.system.states.items()]
    parts += [(_entry(snapshot["mortality_integrals"], key), ()) for key in _mortalities(job)]
    for stream in (snapshot["streams"][name] for name in _streams(job)):
        parts += [(stream["words"], (STREAM_STATE_WORDS,)), (stream["normal"], ())]
    for key, window in _windows(job).items():
        past = _entry(snapshot["past"], key)
        parts.append(
            (past[:, max(past.shape[1] - window, 0) :], (window, job.method.storage.phases))
        )
    for part, shape in parts:
        if part.shape != (job.plan.runs, *shape):
            raise FileFormatError(
                f"solution holds a state or a past of shape {part.shape}, where its run needs "
                f"{(job.plan.runs, *shape)}: resume it with the version of pymal that made it."
            )
    rows = np.empty((job.plan.runs, job.plan.snapshot_size))
    flat = [part.reshape(len(rows), part.size // len(rows)) for part, _ in parts]
    return np.concatenate(flat, axis=1, out=rows)


def _windows(job: Job) -> dict[str, int]:
    """The steps of its past that each delayed term needs, in the core's order."""
    return dict(zip(_keys(job, job.system.delayed_terms), job.plan.windows, strict=True))


def _mortalities(job: Job) -> list[str]:
    """Those that vary in time, in the core's order."""
    channels = zip(job.lowered.channels, job.system.delayed_terms, strict=True)
    varying = {channel.hazard: term.mortality for channel, term in channels if channel.hazard >= 0}
    return _keys(job, (varying[hazard] for hazard in sorted(varying)))


def _keys(job: Job, nodes: Iterable[Node]) -> list[str]:
    """Names by meaning, since rearranged equations may list their terms in another order.

    Two spellings of one expression differ by rounding, so each keeps an entry of its own.
    """
    seen: Counter[str] = Counter()
    keys = []
    for node in nodes:
        signature = signature_of(job.system, node)
        keys.append(f"{signature}-{seen[signature]}" if seen[signature] else signature)
        seen[signature] += 1
    return keys


def _entry(stored: Mapping[str, Floats], key: str) -> Floats:
    found = stored.get(key, stored.get(key.partition("-")[0]))
    if found is None:
        raise InputError(
            "This model has a delayed term whose past solution did not keep, perhaps in a new "
            "output: resume it with the model that made it."
        )
    return found


def _streams(job: Job) -> list[str]:
    return [name for name in job.system.noises if name in job.noises]


def _stored(value: Any) -> Any:
    """pymal's own events, delays and forcings as plain data; None if there is anything else."""
    try:
        plain = _plain(value)
        return plain if describe(rebuilt(plain)) == describe(value) else None
    except (TypeError, ValueError):
        return None


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if isinstance(value, Component) and (name := _class_name(type(value))):
        return {"class": name, "values": {n: _plain(v) for n, v in values_of(value).items()}}
    if value is None or isinstance(value, int | float | str | np.ndarray):
        return value
    raise TypeError


def rebuilt(stored: Any) -> Any:
    """The inverse of `_stored`. Only pymal's own classes are built, with their usual checks."""
    if isinstance(stored, tuple):
        return tuple(map(rebuilt, stored))
    if not isinstance(stored, dict):
        return stored
    component = object.__new__(_class_named(stored["class"]))
    Component.__init__(component, **{n: rebuilt(v) for n, v in stored["values"].items()})
    return component


@functools.cache
def _class_named(name: str) -> type[Component]:
    for cls in _subclasses(Component):
        if name and _class_name(cls) == name:
            return cls
    raise FileFormatError(f"solution uses {name}, which this pymal lacks: upgrade it.")


def _class_name(cls: type) -> str:
    package, *inner = cls.__module__.split(".")
    return f"{inner[0]}.{cls.__name__}" if package == "pymal" else ""


def _subclasses(cls: type[Component]) -> Iterator[type[Component]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)
