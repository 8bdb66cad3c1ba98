"""Named sets of parameters, each with a history to start from."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

from pymal.errors import unknown_name
from pymal.language.model import Model


class Preset(NamedTuple):
    """The parameters that differ from a model's defaults, and a constant history.

    The history may be a function of the model, where it has to be computed.
    """

    parameters: Mapping[str, Any]
    history: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]]


class ModelWithPresets(Model):
    """Base of the built-in models."""

    @classmethod
    def _presets(cls) -> Mapping[str, Preset]:
        """Built on each call, so that importing pymal builds no distribution."""
        return {}

    @classmethod
    def _find_preset(cls, name: str) -> Preset:
        presets = cls._presets()
        if not isinstance(name, str) or name not in presets:
            raise unknown_name("preset", name, presets, cls.__name__)
        return presets[name]

    @classmethod
    def presets(cls) -> tuple[str, ...]:
        """The names that `preset` takes. The class's docstring says where each comes from."""
        return tuple(cls._presets())

    @classmethod
    def preset(cls, name: str, /, **changes: Any) -> Self:
        """The model with a named set of parameters.

        Parameters
        ----------
        name
            One of `presets`.
        **changes
            Parameters to set otherwise, as in ``replace``.
        """
        return cls(**cls._find_preset(name).parameters).replace(**changes)

    @classmethod
    def preset_history(cls, name: str, /) -> dict[str, Any]:
        """The constant history that goes with the preset `name`, for ``pm.simulate``."""
        history = cls._find_preset(name).history
        return dict(history(cls.preset(name)) if callable(history) else history)
