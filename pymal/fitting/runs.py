"""What a model gives at the data's times, for many rows of parameters at once."""

import contextlib
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from malcore.worker import failed
from pymal.delays import Constant
from pymal.errors import InputError, InputTypeError, ModelError, collecting_warnings
from pymal.fitting.unknowns import allowed_range, check_data, is_data
from pymal.language.axes import by_position
from pymal.language.model import Model
from pymal.language.values import delay_of
from pymal.parameters import Component, Range, as_numbers, lookup
from pymal.parameters.address import parse, unknown_address
from pymal.parameters.fields import Floats
from pymal.simulation.diagnostics import Findings, diagnose
from pymal.simulation.grid import make_grid
from pymal.simulation.history import in_turn
from pymal.simulation.plan import Job, prepare
from pymal.simulation.request import History, Request
from pymal.simulation.scheduler import execute
from pymal.simulation.surplus import warn_of_surplus
from pymal.symbolic import graph
from pymal.transforms.counting import COUNT_STATES, Counter, Flow, flow_name
from pymal.transforms.schedule import Schedule

# What bad values raise, in a model's checks or in a function that gives the history.
INVALID = (ValueError, ArithmeticError)
# What no other values would mend.
MISUSE = (InputTypeError, ModelError)


@dataclass(frozen=True)
class Runs:
    """The arguments that all of a fit's runs share. One of `flow` and `state` is set."""

    model: Model
    history: History
    initial: Mapping[str, Any] | None
    schedule: Schedule | None
    flow: Flow | None
    state: str | None
    t0: float
    dt: float
    workers: int | None

    @property
    def quantity(self) -> str:
        """The name of what is observed."""
        return flow_name(self.flow or self.state or "")

    def present(self, path: str, entry: bool) -> tuple[Any, Range]:
        """The value that `path` has as given, and the range that it may take."""
        address = parse(path)
        if address.is_start:
            start = self._starting_value(address.root, address.below(), entry)
            return start, Range(0.0) if self.model.nonnegative else Range()
        owner = self._owner(path)
        value = lookup(owner, path)
        check_data(owner, path)
        if owner is self.model:
            return value, allowed_range(owner, path)
        event = lookup(owner, "events")[address.event]
        if isinstance(value, float | np.ndarray) and _moves_times(event, address.below(2), value):
            raise InputError(
                f"parameters: {path} sets when an event acts, which must lie on the time grid and "
                "cannot be fitted. Make one fit for each time, and compare their AIC."
            )
        return value, allowed_range(owner, path)

    @functools.cached_property
    def _history_in_turn(self) -> Any:
        return in_turn(self.history)

    def _owner(self, path: str) -> Component:
        return self.schedule if self.schedule and parse(path).in_events else self.model

    def _batches(self, vary: Mapping[str, Floats], count: int) -> list[list[int]]:
        """The rows that can run together, which are those with the same tables."""
        tables = [
            column
            for path, column in vary.items()
            if not parse(path).is_start and is_data(self._owner(path), path)
        ]
        alike: dict[tuple[bytes, ...], list[int]] = {}
        for row in range(count):
            alike.setdefault(tuple(table[row].tobytes() for table in tables), []).append(row)
        return list(alike.values())

    def _starting_value(self, kind: str, name: str, entry: bool) -> Any:
        if name not in self.model.states:
            raise unknown_address("state", name, self.model.states, "parameters")
        given: Any = self.initial if kind == "initial" else None
        if not (isinstance(given, Mapping) and name in given):
            if callable(self.history) and entry:
                raise InputError(
                    f"parameters names one entry of {kind}.{name}, but history is a function, "
                    f"which would move the others: fit all of {kind}.{name}, or give a dict."
                )
            given = self.history(self.model) if callable(self.history) else self.history
        if not isinstance(given, Mapping) or name not in given:
            raise InputError(f"parameters names {kind}.{name}: give {kind} a first guess for it.")
        value = by_position(kind, {name: given[name]}, self.model)[name]
        if callable(value) and kind == "history":
            raise InputError(
                f"history[{name!r}] is a function of t, which a fitted number would replace: give "
                f"a number, or fit initial.{name}."
            )
        numbers = as_numbers(f"{kind}[{name!r}]", value(self.t0) if callable(value) else value)
        return numbers if numbers.ndim else float(numbers)

    def checked(self, spans: Floats, vary: Mapping[str, Floats], *, warn: bool) -> Floats:
        """Values shaped (row, [group,] span). Anything wrong with a row is an error."""
        batches = self._batches(vary, len(next(iter(vary.values()), [0])))
        parts = []
        for rows in batches:
            job = self._job(spans, {name: c[rows] for name, c in vary.items()}, self.history)
            if warn:
                warn_of_surplus(job)
            batch = execute(job, workers=self.workers)
            found = Findings.of(batch)
            if warn or found.failure:
                diagnose(job, found)
            parts.append(self._read(job, batch.values, spans))
        return np.asarray(np.concatenate(parts)[np.argsort(np.concatenate(batches))])

    def fill(self, out: Floats, spans: Floats, vary: Mapping[str, Floats]) -> None:
        """Write each row's values into `out`, or NaN if the row is invalid or its run fails."""
        history = _for_trials(self._history_in_turn)

        def job_for(rows: list[int]) -> Job | None:
            try:
                return self._job(spans, {name: c[rows] for name, c in vary.items()}, history)
            except MISUSE:
                raise
            except INVALID:
                return None

        def valid_jobs(rows: list[int]) -> list[tuple[list[int], Job]]:
            if together := job_for(rows):
                return [(rows, together)]
            jobs = [([row], job) for row in rows if (job := job_for([row]))]
            valid = [row for (row,), _ in jobs]
            return [(valid, together)] if valid and (together := job_for(valid)) else jobs

        out[:] = np.nan
        with np.errstate(all="ignore"):
            for alike in self._batches(vary, len(out)):
                for rows, job in valid_jobs(alike):
                    batch = execute(job, workers=self.workers)
                    out[rows] = self._read(job, batch.values, spans)
                    out[np.array(rows)[np.resize(failed(batch.incidents), len(rows))]] = np.nan

    def density_steps(self, spans: Floats, vary: Mapping[str, Floats]) -> Floats:
        """How many steps each row's longest density spans, which is what its weights cost.

        It is 0 where that cannot be told: for an invalid row, and for all if the first is one.
        """
        own = {n: c for n, c in vary.items() if parse(n).root in self.model._fields}
        steps = np.zeros(len(next(iter(vary.values()), [0])))
        with contextlib.suppress(*INVALID):
            job = self._job(spans, {n: c[:1] for n, c in vary.items()}, _for_trials(self.history))
            delays = list(map(graph.fixed_part, job.system.delays))
            for row in range(len(steps) if delays else 0):
                with contextlib.suppress(*INVALID):
                    model = self.model.replace(**{name: c[row] for name, c in own.items()})
                    laws = [delay_of(model, delay) for delay in delays]
                    reaches = [law.reach for law in laws if not isinstance(law, Constant)]
                    steps[row] = max(reaches, default=0.0) / self.dt
        return steps

    def _job(self, spans: Floats, vary: Mapping[str, Floats], history: History) -> Job:
        if spans.min() < self.t0:
            raise InputTypeError(
                f"t = {spans.min():.12g} comes before the run starts, at t0 = {self.t0:.12g}: give "
                "an earlier t0, or leave those rows out."
            )
        end = float(spans.max()) if spans.max() > self.t0 else self.t0 + self.dt
        request = Request(
            self.model,
            make_grid((self.t0, end), self.dt),
            history,
            t_eval=np.unique(spans),
            initial=self.initial,
            vary=vary or None,
            schedule=self.schedule,
            transform=None if self.flow is None else Counter(self.model, self.flow),
            keep=COUNT_STATES if self.state is None else (self.state,),
            stop_on_failure=False,
        )
        job = prepare(request)
        if job.noises:
            raise ModelError(
                f"The noise {', '.join(job.noises[:5])} is on, but this likelihood is that of a "
                "deterministic model observed with error. Set the intensities to zero, with "
                "model.replace, and do not fit them."
            )
        return job

    def _read(self, job: Job, values: Floats, spans: Floats) -> Floats:
        named = job.named(values, (job.rows.count,))
        starts, ends = np.searchsorted(job.t, spans).T
        if self.state is not None:
            return named[self.state][..., ends]
        return np.asarray(sum(part[..., ends] - part[..., starts] for part in named.values()))


def _for_trials(history: History) -> History:
    """A function of the model runs once a trial, and keeps its warnings for the estimates."""
    if not callable(history):
        return history

    @functools.cache
    def quietly(model: Model) -> Any:
        with collecting_warnings():
            return history(model)

    return quietly


def _moves_times(event: Any, name: str, value: Any) -> bool:
    for other in (value + 1, value - 1):
        try:
            return bool(event.replace(**{name: other})._times() != event._times())
        except InputError:
            continue
    return False
