"""Interventions: changes of parameters and moves between states, for a run's ``events=``.

Events act in time order, and those at one time in the order given. Their times must lie on the
time grid. Their other numbers can be varied, as in ``vary={"events.0.coverage": ...}``.
"""

from pymal.events.changes import Scale, Set
from pymal.events.moves import MassTreatment, Move
from pymal.events.vector_control import BedNets, Spraying

__all__ = ["BedNets", "MassTreatment", "Move", "Scale", "Set", "Spraying"]
