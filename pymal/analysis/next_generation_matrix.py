"""Who infects whom at the disease-free state."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymal.analysis.drift import Drift, system_for
from pymal.analysis.generations import by_arrivals, steady_generations
from pymal.analysis.matrices import require_dense
from pymal.analysis.steady.uninfected import stated, uninfected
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
    named = stated(model)
    system = system_for(model, named or {})
    what = "pm.r0 takes larger models, but pm.next_generation_matrix gives a dense matrix"
    require_dense(len(system.infected), what)
    drift = Drift(model, system)
    if drift.varies:
        raise AnalysisError(
            f"{drift.title} depends on time, so it has a next-generation operator and no matrix. "
            "pm.r0 gives that operator's spectral radius if the model is periodic."
        )
    matrix = steady_generations(uninfected(drift, named), dense=True).matrix
    assert matrix is not None
    return NextGenerationMatrix(
        provenance=Provenance.of(model),
        matrix=by_arrivals(drift, matrix),
        states=tuple(drift.system.labels[i] for i in np.flatnonzero(drift.infected)),
    )
