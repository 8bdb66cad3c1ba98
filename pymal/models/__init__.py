"""The built-in models, written in the same language as a user's own."""

from pymal.models.delayed_seirs import DelayedSEIRS
from pymal.models.imperial import Imperial
from pymal.models.ross_macdonald import RossMacdonald
from pymal.models.standard_incidence import DelayedStandardIncidence
from pymal.models.temporary_immunity import TemporaryImmunity, TemporaryImmunityCounts
from pymal.models.thermal import ThermalRossMacdonald
from pymal.models.vector_host import VectorHostSEIRS
from pymal.models.vigilant import Vigilant

__all__ = [
    "DelayedSEIRS",
    "DelayedStandardIncidence",
    "Imperial",
    "RossMacdonald",
    "TemporaryImmunity",
    "TemporaryImmunityCounts",
    "ThermalRossMacdonald",
    "VectorHostSEIRS",
    "Vigilant",
]
