"""Who infects whom at the disease-free state."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymal.analysis.generations import by_arrivals, steady_matrix
from pymal.analysis.steady.uninfected import bind, uninfected
from pymal.errors import AnalysisError
from pymal.language.model import Model
from pymal.parameters.fields import Floats
from pymal.results.base import Labelled, Provenance, Result


@dataclass(frozen=True, eq=False, kw_only=True)
class NextGenerationMatrix(Result):
    """Who infects whom. ``np.asarray`` gives the matrix.

    Attributes
    ----------
    matrix
        Entry (i, j) is the number of new infections in state i that one in state j causes.
    states
        The infected states, one label a row and column.
    """

    matrix: Floats
    states: tuple[str, ...]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.matrix, dtype=dtype)

    def _labelled(self) -> Labelled:
        labels = np.array(self.states)
        return Labelled(
            {"infections": (("state", "source"), self.matrix)},
            {"state": (("state",), labels), "source": (("source",), labels)},
        )

    def __repr__(self) -> str:
        shown = ", ".join(self.states[:8]) + (", ..." if len(self.states) > 8 else "")
        return f"NextGenerationMatrix of {shown}\n{np.array2string(self.matrix, precision=6)}"


def next_generation_matrix(model: Model) -> NextGenerationMatrix:
    """F V^-1 at the disease-free state, over the `infected` states in the order of `states`.

    F holds the terms marked `pymal.infection` and -V the others. Each delayed term enters with
    its probability of survival.
    """
    drift, named = bind(model)
    if drift.varies:
        raise AnalysisError(
            f"{drift.title} depends on time, so it has a next-generation operator and no matrix. "
            "pm.r0 gives that operator's spectral radius if the model is periodic."
        )
    return NextGenerationMatrix(
        provenance=Provenance.of(model),
        matrix=by_arrivals(drift, steady_matrix(uninfected(drift, named))),
        states=tuple(drift.system.labels[i] for i in np.flatnonzero(drift.infected)),
    )
