"""The base class of models."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from pymal.errors import ModelError, unknown_name
from pymal.parameters import Component


class State:
    """The states as ``equations`` sees them: ``state.I``, or ``state["I"]`` for any name."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        # Python rewrites some letters in `state.name`, such as the micro sign to the Greek mu.
        self.__dict__.update({unicodedata.normalize("NFKC", n): v for n, v in values.items()})
        self.__dict__.update(values)

    def __getitem__(self, name: str) -> Any:
        if name not in self.__dict__:
            raise unknown_name("state", name, self.__dict__, "equations")
        return self.__dict__[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


class Model(Component):
    """A model: states, parameters and equations, written once for simulation and analysis.

    Annotated class attributes are the parameters. A model is immutable and built from keywords;
    ``model.replace(beta=0.2)`` gives a changed copy.

    Attributes
    ----------
    states
        Names of the states.
    infected
        The states that R0 and the extinction rate are about.
    nonnegative
        Whether a run checks the states for going below zero.
    time_unit
        Labels the time axis of plots, if set.
    intervention_targets
        What nets, spraying and treatment act on unless they are told otherwise: a dict with any of
        their arguments ``"transmission"``, ``"mortality"``, ``"source"`` and ``"target"``. A
        subclass inherits the entries that it leaves out.
    """

    states: ClassVar[tuple[str, ...]] = ()
    infected: ClassVar[tuple[str, ...]] = ()
    nonnegative: ClassVar[bool] = True
    time_unit: ClassVar[str] = ""
    intervention_targets: ClassVar[Mapping[str, str | tuple[str, ...]]] = {}

    _settings = frozenset(
        {"states", "infected", "nonnegative", "time_unit", "intervention_targets"}
    )
    _reusable = frozenset({"transitions"})

    def transitions(self, t: Any, state: State) -> Sequence[Any]:
        """Who moves where, as a list of `pymal.transition`. It runs on symbols, as `equations`."""
        return []

    def equations(self, t: Any, state: State) -> Mapping[str, Any]:
        """The rate of change of each state that no transition touches, by name.

        It runs on symbols, once for each structure: use arithmetic, comparisons, NumPy's
        functions, `pymal.delayed`, `pymal.noise` and `pymal.infection`.
        """
        raise ModelError(
            f"{type(self).__name__} has no equations: define `equations(self, t, state)`, "
            "returning each state's rate of change by name, or `transitions(self, t, state)`."
        )

    def outputs(self, t: Any, state: State) -> Mapping[str, Any]:
        """Derived quantities by name, read from a result like states."""
        return {}

    def disease_free(self) -> Mapping[str, Any] | None:
        """The disease-free equilibrium by state, or None to have it solved for."""
        return None

    def sizes(self) -> Mapping[str, Any]:
        """The groups of each array state: named axes, a shape, or a length.

        For example ``{"S": {"age": self.ages, "biting": 5}, "larvae": (3, 2), "x": 10}``. An axis
        has labels, which are numbers or text, or a length. Exports and plots show its name and
        labels. Outputs, flows and array parameters may be listed too. Whatever is left out takes
        the axes of the listed states, if its shape fits them in only one way.
        """
        return {}
