"""The core's snapshots as named parts, which can be saved and which later versions can read."""

import functools
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from malcore.plan import COHORT_COLUMNS, STREAM_STATE_WORDS, TIMED_COLUMNS
from pymal.errors import FileFormatError, InputError
from pymal.parameters import Component
from pymal.parameters.component import values_of
from pymal.parameters.fields import Floats
from pymal.simulation.plan import Job
from pymal.simulation.restart.identity import describe, dynamics_of, signature_of
from pymal.symbolic import graph
from pymal.symbolic.graph import Node
from pymal.symbolic.scalars import entries as entries_of


def snapshot_of(job: Job, rows: Floats) -> dict[str, Any]:
    """All that `pymal.resume` needs beside the model. Arrays have one entry a run."""
    rest = rows

    def take(*shape: int) -> Floats:
        nonlocal rest
        taken, rest = np.split(rest, [int(np.prod(shape))], axis=1)
        return taken.reshape(len(rows), *shape)

    def pasts() -> Iterator[tuple[str, Floats]]:
        for window, width, entries in _channels(job):
            past = take(window, job.method.storage.phases, width)
            for entry, (key, needed) in entries.items():
                yield key, past[:, window - needed :, :, entry]

    def queue(capacity: int) -> dict[str, Floats]:
        books, cohorts = take(TIMED_COLUMNS), take(capacity, COHORT_COLUMNS)
        return {"books": books, "cohorts": cohorts[:, : int(books[:, -1].max())].copy()}

    objects = {n: column for n, column in job.rows.given.items() if isinstance(column, list)}
    return {
        "t0": job.grid.t0,
        "t1": job.grid.t1,
        "step": job.grid.whole,
        "on_negative": job.request.on_negative,
        "queued": bool(job.system.timed),
        "identity": dynamics_of(job),
        "events": _stored(job.rows.schedule.events if job.rows.schedule else ()),
        "vary": {name: _stored(tuple(column)) for name, column in objects.items()},
        "states": {name: take(*variable.shape) for name, variable in job.system.states.items()},
        "mortality_integrals": {key: kept for key in _mortalities(job) for kept in [take()] if key},
        "streams": {
            name: {"words": take(STREAM_STATE_WORDS).astype(np.uint32), "normal": take()}
            for name in _streams(job)
        },
        "past": dict(pasts()),
    } | ({"queues": {name: queue(n) for name, n in _queues(job)}} if job.system.timed else {})


def restored_rows(job: Job, snapshot: Mapping[str, Any]) -> Floats:
    """The inverse of `snapshot_of`. A past that is longer than this version needs will do."""
    runs, phases = job.plan.runs, job.method.storage.phases

    def checked(part: Floats, *shape: int) -> Floats:
        if part.shape != (runs, *shape):
            raise FileFormatError(
                f"solution holds a state or a past of shape {part.shape}, where its run needs "
                f"{(runs, *shape)}: resume it with the version of pymal that made it."
            )
        return part

    parts = [checked(snapshot["states"][name], *v.shape) for name, v in job.system.states.items()]
    for key in _mortalities(job):
        parts.append(
            checked(_entry(snapshot["mortality_integrals"], key)) if key else np.zeros(runs)
        )
    used = set(job.system.scalar.noises)
    for name in _streams(job):
        if name in used or name in snapshot["streams"]:
            stream = snapshot["streams"][name]
            parts += [checked(stream["words"], STREAM_STATE_WORDS), checked(stream["normal"])]
        else:
            parts += [np.ones((runs, STREAM_STATE_WORDS)), np.zeros(runs)]
    for channel, (window, width, entries) in zip(job.lowered.channels, _channels(job), strict=True):
        # An entry that has no effect may still be divided by, and then multiplied by zero.
        past = np.ones((runs, window, phases, width))
        for entry, node in enumerate(entries_of(channel.term)):
            if node is graph.ZERO:
                past[..., entry] = 0.0
        for entry, (key, needed) in entries.items():
            stored = _entry(snapshot["past"], key)
            latest = stored[:, max(stored.shape[1] - needed, 0) :]
            past[:, window - needed :, :, entry] = checked(latest, needed, phases)
        parts.append(past)
    for name, capacity in _queues(job):
        stored = snapshot["queues"][name]
        books = checked(stored["books"], TIMED_COLUMNS)
        count = min(stored["cohorts"].shape[1], capacity)
        cohorts = np.zeros((runs, capacity, COHORT_COLUMNS))
        cohorts[:, :count] = checked(stored["cohorts"], count, COHORT_COLUMNS)
        parts += [books, cohorts]
    rows = np.empty((runs, job.plan.snapshot_size))
    flat = [part.reshape(runs, part.size // runs) for part in parts]
    return np.concatenate(flat, axis=1, out=rows)


def _queues(job: Job) -> Iterator[tuple[str, int]]:
    """The name of each entry of a timed state, and the cohorts that the core has room for."""
    system = job.system
    names = [system.label(timed.index + k) for timed in system.timed for k in range(timed.size)]
    return zip(names, job.plan.capacities, strict=True)


def _channels(job: Job) -> Iterator[tuple[int, int, dict[int, tuple[str, int]]]]:
    """For each of the core's channels: the steps that it keeps, its width, and for each entry that
    the equations use, its key and the steps that it needs."""
    channels, delays = job.lowered.channels, job.inputs.delays
    terms = (node for channel in channels for node in entries_of(channel.term))
    keys = _keys(job, terms, set(job.system.scalar.delayed_terms))
    for c, (channel, window) in enumerate(zip(channels, job.plan.windows, strict=True)):
        width = channel.term.size
        needed = [window] * width
        if channel.delay.size > 1:
            weights = [delays.weights[i] for i in np.unique(delays.choices[:, c])]
            needed = np.max([w.reaches or [w.reach] * width for w in weights], axis=0).tolist()
        own = keys[channel.first_entry : channel.first_entry + width]
        yield window, width, {i: (key, needed[i]) for i, key in enumerate(own) if key}


def _mortalities(job: Job) -> list[str]:
    """The key of each of the core's hazards; none for an entry that is constant or unused."""
    varying = {c.hazard: c.term.mortality for c in job.lowered.channels if c.hazard >= 0}
    nodes = (node for hazard in sorted(varying) for node in entries_of(varying[hazard]))
    terms = job.system.scalar.delayed_terms
    return _keys(job, nodes, {term.mortality for term in terms if term.mortality.depends})


def _keys(job: Job, nodes: Iterable[Node], used: Container[Node]) -> list[str]:
    """Names by meaning, since rearranged equations may list their terms in another order.

    Two spellings of one expression differ by rounding, so each keeps an entry of its own. A node
    that is not `used` has the empty name.
    """
    seen: Counter[str] = Counter()
    keys = []
    for node in nodes:
        signature = signature_of(job.system, node) if node in used else ""
        keys.append(
            f"{signature}-{seen[signature]}" if signature and seen[signature] else signature
        )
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
    return list(job.noises)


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
