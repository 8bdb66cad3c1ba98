"""Bed nets and indoor spraying."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymal.errors import InputError
from pymal.events.fields import End, OptionalNames, Rounds, TimedEvent
from pymal.events.targets import names_for
from pymal.forcing.times import DAYS_A_UNIT, unit_name
from pymal.language.model import Model
from pymal.parameters import Probability, Rate
from pymal.symbolic import graph
from pymal.symbolic.symbol import Symbol
from pymal.transforms.schedule import Change

_DAYS_BETWEEN_FEEDS = 3


class _Campaign(TimedEvent):
    time: Rounds
    coverage: Probability
    efficacy: Probability
    decay: Rate = 0.0
    until: End = None
    feeding_rate: Rate | None = None
    mortality: OptionalNames = None

    def _cover(self, symbols: Any) -> Any:
        """The coverage that is left of the latest round."""
        now = Symbol(graph.SCHEDULE_TIME)
        latest: Any = self._starts[0]
        for start in self._starts[1:]:
            latest = np.where(now >= start, start, latest)
        return symbols.coverage * np.exp(-symbols.decay * (now - latest))

    def _in_rounds(self, model: Model, role: str, rule: Callable[[Any], Any]) -> list[Change]:
        # One change a round, so that each takes its own turn among the other events.
        rounds = list(zip(self._starts, [*self._starts[1:], self.until], strict=True))
        names = names_for(self, role, model)
        return [Change(name, start, end, rule) for name in names for start, end in rounds]

    def _killing(self, model: Model, symbols: Any, chance: Any) -> list[Change]:
        def rule(old: Any) -> Any:
            return old + self._feeds(model, symbols) * chance * self._cover(symbols)

        return self._in_rounds(model, "mortality", rule)

    def _feeds(self, model: Model, symbols: Any) -> Any:
        if self.feeding_rate is not None:
            return symbols.feeding_rate
        if (days := DAYS_A_UNIT.get(unit_name(model.time_unit))) is None:
            raise InputError(
                f"{type(self).__name__} needs feeding_rate=, since {type(model).__name__} has "
                f"time_unit = {model.time_unit!r}. Give a mosquito's feeds in one unit of the "
                "model's time: about 1 / 3 if that is a day."
            )
        return days / _DAYS_BETWEEN_FEEDS


class BedNets(_Campaign):
    """Nets that prevent bites, and may kill the mosquitoes that meet them.

    At an age s of the latest round, the cover is ``coverage * exp(-decay * s)``. Each parameter in
    `transmission` is multiplied by ``1 - efficacy * cover``. With `killing`, each in `mortality`
    rises by ``feeding_rate * killing * cover``.

    Everyone in a group gets the average protection, and prevented bites do not go to other people.
    A new round replaces what is left of the last, whereas separate events act independently.

    Parameters
    ----------
    time
        When nets are handed out: one time, or a list for repeated rounds.
    coverage
        Share of people who sleep under a net just after a round.
    efficacy
        Share by which new nets for everyone would lower the parameters in `transmission`.
    decay
        Rate at which nets are lost or wear out: ``log(2)`` over their half-life.
    until
        When all effect ends; by default never.
    killing
        Probability that a mosquito dies on meeting a new net. By default none do.
    feeding_rate
        Attempts to feed by one mosquito, in a unit of time. By default one in three days, if the
        model states its ``time_unit``.
    transmission, mortality
        Names of the biting or transmission rates, and of the mosquitoes' death rate. By default
        those in the model's ``intervention_targets``. A cycle of infection takes two bites, so
        lowering a biting rate lowers R0 per cycle by the factor squared; the `beta` of
        `DelayedSEIRS` takes the factor once.
    """

    killing: Probability | None = None
    transmission: OptionalNames = None

    def validate(self) -> None:
        super().validate()
        if self.mortality is not None and self.killing is None:
            raise InputError(
                f"BedNets got mortality = {self.mortality!r} but no killing: give the probability "
                "that a net kills, or leave mortality out."
            )

    def _changes(self, model: Model, symbols: Any) -> list[Change]:
        changes = self._in_rounds(
            model, "transmission", lambda old: old * (1 - symbols.efficacy * self._cover(symbols))
        )
        return changes + (
            [] if self.killing is None else self._killing(model, symbols, symbols.killing)
        )


class Spraying(_Campaign):
    """Indoor residual spraying, which kills mosquitoes that rest on a wall after feeding.

    At an age s of the latest round, the cover is ``coverage * exp(-decay * s)``, and each parameter
    in `mortality` rises by ``feeding_rate * efficacy * cover``. Mosquitoes that are already
    incubating die at the higher rate too.

    Mosquitoes choose houses at random and are not repelled. A new round replaces what is left of
    the last, whereas separate events add up.

    Parameters
    ----------
    time
        When houses are sprayed: one time, or a list for repeated rounds.
    coverage
        Share of houses sprayed.
    efficacy
        Probability that a mosquito dies after feeding in a freshly sprayed house.
    decay
        Rate at which the insecticide fades: ``log(2)`` over its half-life.
    until
        When all effect ends; by default never.
    feeding_rate
        Feeds by one mosquito, in a unit of time. By default one in three days, if the
        model states its ``time_unit``.
    mortality
        Name of the mosquitoes' death rate, or a list of names. By default those in the model's
        ``intervention_targets``.
    """

    def _changes(self, model: Model, symbols: Any) -> list[Change]:
        return self._killing(model, symbols, symbols.efficacy)
