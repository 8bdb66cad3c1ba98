"""One number of a model, picked by name, that an analysis turns."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymal.delays import Distribution
from pymal.errors import AnalysisError, InputError, InputTypeError
from pymal.language.model import Model
from pymal.language.tracing import check_model
from pymal.parameters import Component, lookup
from pymal.parameters.address import entry_name, located


class Varied:
    """``"beta"``, ``"T2.mean"``, an entry ``"gamma[1]"``, or a whole distribution, by its mean."""

    def __init__(self, model: Model, name: str) -> None:
        check_model(model)
        if not isinstance(name, str):
            raise InputTypeError(f"parameter = {name!r} is not a name: give one, such as 'beta'.")
        self.model, self.name = model, name
        self._present = present = lookup(model, name)
        if isinstance(present, Distribution):
            self.value = float(present.expectation)
        elif isinstance(present, float):
            self.value = present
        elif isinstance(present, np.ndarray):
            raise InputError(
                f"parameter = {name!r} is not one number, since {name} has shape {present.shape}: "
                f"name one, as in {entry_name(name, [0] * present.ndim)!r}."
            )
        else:
            inner = present.parameters() if isinstance(present, Component) else {}
            path = located(model, name).path
            choices = ", ".join(f"{path}.{part}" for part in inner)
            remedy = f"name one of {choices}" if inner else "give it a float value first"
            raise InputError(f"parameter = {name!r} holds {present!r}, not a float: {remedy}.")

    def at(self, value: float) -> Model:
        """The model with this number changed."""
        new: Any = value
        if isinstance(self._present, Distribution) and value > 0 and self.value > 0:
            new = self._present.scaled(value / self.value)
        return self.model.replace(**{self.name: new})

    @contextmanager
    def turned(self, value: float) -> Iterator[Model]:
        """As `at`, and an analysis that then fails says at which value."""
        try:
            yield self.at(value)
        except AnalysisError as error:
            if value != self.value:
                error.args = (f"With {self.name} = {value:.10g}: {error}",)
            raise

    def outward(self, upward: bool) -> Iterator[float]:
        """Values ever further from the present one, on one side of it."""
        if self.value == 0:
            yield from (1 if upward else -1) * 10.0 ** np.arange(-12, 13)
            return
        away = upward == (self.value > 0)
        factor = 1.0
        for step in range(40):
            factor *= 1.25 if step < 3 else 2.0 if step < 12 else 4.0
            yield self.value * factor if away else self.value / factor
        if not away:
            yield 0.0
