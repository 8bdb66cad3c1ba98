"""A periodic model that is too large is refused before anything is solved."""

import numpy as np
import pytest

import pymal as pm
from pymal.analysis.periodic import floquet, mesh


class Mixing(pm.Model):
    states = infected = ("I",)
    beta: float = pm.forcing.Seasonal(0.3, 0.5)

    def sizes(self):
        return {"I": 4}

    def equations(self, t, x):
        return {"I": pm.infection(self.beta * (1 - x.I) * np.mean(x.I)) - 0.1 * x.I}


@pytest.mark.parametrize("call", [pm.r0, pm.extinction_rate])
def test_room_for_the_first_mesh_only_is_refused_unsolved(call, monkeypatch):
    needs = []
    monkeypatch.setattr("pymal.analysis.periodic.cyclic.require_room", needs.append)
    assert pm.r0(Mixing()) == pytest.approx(3, rel=1e-8)
    monkeypatch.setattr(mesh, "MAX_PERIODIC_ENTRIES", needs[0])
    monkeypatch.setattr(floquet, "constant_state", lambda *_: pytest.fail("It began to solve."))
    with pytest.raises(pm.LimitError, match="fewer groups"):
        call(Mixing())
