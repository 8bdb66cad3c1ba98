"""Normalised sensitivity indices."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymal.analysis.adjoint import endemic_changes, outbreak_changes, used_by
from pymal.analysis.arguments import as_per, as_period
from pymal.analysis.differences import Changes, adjustable, differenced
from pymal.analysis.drift import Drift
from pymal.analysis.generations import cycle_length, steady_generations
from pymal.analysis.motion import tail_growth
from pymal.analysis.periodic.floquet import Periodic
from pymal.analysis.progress import showing
from pymal.analysis.steady.invasion import endemic_state
from pymal.analysis.steady.small_outbreak import rightmost_root
from pymal.analysis.steady.uninfected import (
    Uninfected,
    before_infection,
    bind,
    outbreak,
    uninfected,
)
from pymal.analysis.stochastic.background import noise_terms
from pymal.errors import AnalysisError, InputError, unknown_name
from pymal.language.model import Model
from pymal.language.system import labels
from pymal.parameters.address import entry_name, narrowed, parse, unknown_address
from pymal.plots.tornado import plot_tornado
from pymal.results.base import Labelled, Provenance, Result
from pymal.simulation.resources import as_count
from pymal.symbolic import graph
from pymal.symbolic.graph import Node


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Sensitivity(Result, Mapping[str, Any]):
    """A mapping from each parameter p to its index (p / q) dq/dp: the % change in q for 1% in p.

    Attributes
    ----------
    quantity, value
        The name of q, and its value.
    indices
        The mapping as a dict. A vector parameter has an array, whose entries the mapping also
        gives by name, as in ``"gamma[1]"``. An index is NaN if the parameter cannot change alone,
        as with one of two equal periods.
    """

    quantity: str
    value: float
    indices: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        if name in self.indices:
            return self.indices[name]
        if isinstance(name, str) and (address := parse(name)).entry:
            if address.path in self.indices:
                address, array = narrowed(address, self.indices[address.path])
                return float(array[address.entry])
            # A vector that holds a forcing has an index under each position.
            position, *rest = address.entry
            if (path := f"{address.path}.{position}") in self.indices:
                return self[entry_name(path, rest)]
        raise unknown_address("parameter", name, self.indices, "Sensitivity")

    def __iter__(self) -> Iterator[str]:
        return iter(self.indices)

    def __len__(self) -> int:
        return len(self.indices)

    def ranked(self) -> list[tuple[str, float]]:
        """Each number's name, such as ``"gamma[1]"``, with its index, the largest in size first."""
        pairs = [
            (entry_name(name, entry), float(index))
            for name, indices in self.indices.items()
            for entry, index in np.ndenumerate(indices)
        ]
        return sorted(pairs, key=lambda pair: 1.0 if np.isnan(pair[1]) else -abs(pair[1]))

    def plot(self, *, top: int = 20, ax: Any = None) -> Any:
        """A tornado plot of the `top` largest indices, leaving out zeros. Returns the axes."""
        shown = [pair for pair in self.ranked()[: as_count("top", top)] if abs(pair[1]) > 1e-12]
        names, indices = [name for name, _ in shown], np.array([index for _, index in shown])
        return plot_tornado(names, indices, f"{self.quantity} = {self.value:.4g}", ax)

    def _labelled(self) -> Labelled:
        ranked, along = self.ranked(), ("parameter",)
        return Labelled(
            {"sensitivity": (along, np.array([index for _, index in ranked]))},
            {"parameter": (along, np.array([name for name, _ in ranked], dtype=str))},
        )

    def __repr__(self) -> str:
        ranked = self.ranked()
        shown = [pair for pair in ranked[:15] if pair[1] != 0]
        width = max((len(name) for name, _ in shown), default=0)
        lines = [f"Sensitivity of {self.quantity} = {self.value:.6g}"]
        lines += [f"  {name:<{width}}  {index:+.6f}" for name, index in shown]
        if rest := len(ranked) - len(shown):
            lines.append(f"  and {rest} that are smaller or 0")
        return "\n".join(lines)


def sensitivity(
    model: Model,
    quantity: str = "r0",
    *,
    per: str = "generation",
    period: float | None = None,
    progress: bool = False,
) -> Sensitivity:
    """The normalised index (p / q) dq/dp of a quantity q for every parameter p, delays included.

    Parameters
    ----------
    model
        As for the function that gives the quantity. Noise is left out.
    quantity
        ``"r0"``, ``"extinction_rate"``, or ``"endemic."`` and a state or output, as in
        ``"endemic.I"``. A vector is summed, unless a group is named: ``"endemic.I[2]"``.
    per, period
        As for `r0`.
    progress
        Whether to show a count of the steps taken.

    Returns
    -------
    Sensitivity
        A mapping by dotted name. A distribution without named parameters is stretched as a whole.
    """
    with showing(progress, "sensitivity"):
        is_text = isinstance(quantity, str)
        state = parse(quantity).below() if is_text and parse(quantity).root == "endemic" else ""
        if not (is_text and (state or quantity in ("r0", "extinction_rate"))):
            raise InputError(
                f"quantity = {quantity!r} is not known: give 'r0', 'extinction_rate', or "
                "'endemic.' and the name of a state, as in 'endemic.I'."
            )
        cycle, period = as_per(per) == "cycle", as_period(period)
        if cycle and quantity != "r0":
            raise InputError(f"per = 'cycle' applies to 'r0', not to {quantity!r}: leave it out.")
        drift, named = bind(model)
        if drift.system.recipe:
            drift.system.recipe.check_near(model)
        if quantity == "extinction_rate" and any(
            drift.infected[i] for _, i, _ in noise_terms(drift)
        ):
            raise AnalysisError(
                f"{drift.title} has noise in its infected states, so its extinction rate is an "
                "estimate without derivatives. Set the intensities to 0 for those without noise."
            )
        if state:
            drift.require_constant()
            value, changes = _of_endemic(before_infection(drift, named), state)
        elif drift.varies:
            value, changes, links = _of_periodic(Periodic(drift, named, period), quantity, period)
        elif quantity == "r0":
            value, changes, links = _of_r0(uninfected(drift, named))
        else:
            value, changes = _of_extinction(uninfected(drift, named))
        _require_nonzero(quantity, value)
        power = cycle_length(drift, links) if cycle else 1
        indices = {}
        for name, parameter in adjustable(model).items():
            shape = parameter.shape if isinstance(parameter, np.ndarray) else ()
            index = np.zeros(shape) + power * changes.get(name, 0.0) / value
            indices[name] = index if shape else float(index)
        return Sensitivity(
            provenance=Provenance.of(model), quantity=quantity, value=value**power, indices=indices
        )


def _require_nonzero(quantity: str, value: float) -> None:
    if value == 0:
        raise AnalysisError(f"{quantity} is 0 here, so it has no relative change and no indices.")


def _of_r0(found: Uninfected) -> tuple[float, Changes, Any]:
    value, links, _ = steady_generations(found)
    _require_nonzero("r0", value)
    new: Any
    new, loss = outbreak(found).split()
    return value, outbreak_changes(found, new * (1 / value) - loss, new, r0=value), links


def _of_extinction(found: Uninfected) -> tuple[float, Changes]:
    linear = outbreak(found)
    root = rightmost_root(found, linear)
    if (tail := tail_growth(found.drift, found.state)) > root.real:

        def decay(model: Model) -> float:
            return -tail_growth(*uninfected(*bind(model))[:2])

        return -tail, differenced(decay, found.drift.model)
    if root.real == -np.inf:
        raise AnalysisError(
            f"Infection ends in a finite time in {found.drift.title}, so its rate has no indices."
        )
    if root.imag:
        raise AnalysisError(
            f"Infection oscillates about 0 in {found.drift.title} (the rightmost root is "
            f"{root:.6g}), and indices are found only for a real root."
        )
    z, drift = root.real, found.drift
    if drift.system.timed:
        growing = Drift(drift.model, drift.growing(graph.constant(z)), drift.stages)
        linear = outbreak(found._replace(drift=growing))
    linear = replace(linear, transits=tuple(transit.valid_at(z) for transit in linear.transits))
    matrix, slope = linear.characteristic_at(z)
    changes = outbreak_changes(found, -matrix, slope, z=z)
    return -z, {name: -change for name, change in changes.items()}


def _of_endemic(found: Uninfected, name: str) -> tuple[float, Changes]:
    target = _target(found.drift, name)
    state = endemic_state(found)
    if state is None:
        raise AnalysisError(f"{found.drift.title} has no endemic state with these parameters.")
    return endemic_changes(found, state, target)


def _target(drift: Drift, name: str) -> Node:
    system = drift.system
    states = [graph.state(index) for index in range(drift.size)]
    for layout, nodes in ((system.states, states), (system.outputs, system.output_values)):
        if name in layout:
            return graph.total([nodes[index] for index in layout[name].indices])
        if name in (entries := labels(layout)):
            return nodes[entries.index(name)]
    raise unknown_name("state or output", name, [*system.states, *system.outputs], "quantity")


def _of_periodic(base: Periodic, quantity: str, period: float | None) -> tuple[float, Changes, Any]:
    """By differences, all on the coarsest mesh that was accurate."""
    estimate, links = base.r0() if quantity == "r0" else (base.growth(), None)
    sign, model = (1 if quantity == "r0" else -1), base.drift.model
    _require_nonzero(quantity, estimate.value)
    if base.season.calendar.own_periods:
        period = base.season.period

    def value_of(changed: Model) -> float:
        other = Periodic(*bind(changed), period, like=base)
        compute = other.reproduction if quantity == "r0" else other.exponent
        value = compute(other.outbreak(estimate.level), estimate.value)
        return np.nan if value is None else sign * value

    # A stated disease-free state may hold parameters that the equations do not.
    names = list(adjustable(model)) if base.given else used_by(model, base.drift.system.drift)
    periods = [f"{name}.period" for name in base.season.calendar.forcings]
    tied = [name for name in periods if name in names and (len(periods) > 1 or period)]
    changes = differenced(value_of, model, [name for name in names if name not in tied])
    # Differences leave rounding where a parameter has no effect.
    noise = 1e-10 * abs(estimate.value)
    changes = {name: change * ~(np.abs(change) < noise) for name, change in changes.items()}
    return sign * estimate.value, changes | dict.fromkeys(tied, np.nan), links
