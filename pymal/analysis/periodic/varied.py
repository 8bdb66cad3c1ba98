"""The equations of a `Seasonal` drift on a mesh, where its stand-in terms get their operators."""

from dataclasses import replace

import numpy as np

from pymal.analysis.drift import Drift
from pymal.analysis.linear import into, reached
from pymal.analysis.periodic.cyclic import Cyclic, Sampled
from pymal.analysis.periodic.lags import Varying
from pymal.analysis.periodic.look_ups import LookUp
from pymal.analysis.periodic.mesh import Mesh
from pymal.analysis.periodic.pace import Pace
from pymal.analysis.periodic.ripening import Crowding, Mortal, Ripening
from pymal.analysis.periodic.season import sampled
from pymal.analysis.periodic.timed import Look, Wait, follows_states, probe, varied_terms
from pymal.delays import Constant, Distribution
from pymal.delays.inside import Inside
from pymal.errors import AnalysisError, InputError
from pymal.language.values import number
from pymal.parameters.fields import Floats
from pymal.symbolic.graph import Node


def on_mesh(drift: Drift, mesh: Mesh) -> Sampled:
    return Varied(drift, mesh) if varied_terms(drift) else Sampled(drift, mesh)


class Varied(Sampled):
    """Speeds, mortalities and lags are those of the last states without infection.

    A trace of infection passes a term that is otherwise empty as if those were constant: only the
    derivatives there are wanted.
    """

    def __init__(self, drift: Drift, mesh: Mesh) -> None:
        super().__init__(drift, mesh)
        self._number: dict[Node, int] = {t: k for k, t in enumerate(drift.evaluator.delayed)}
        self._roles = {self._number[term]: role for term, role in varied_terms(drift).items()}
        self._stand_ins = tuple(self.transits)
        self._expressions = np.zeros_like(self.swings)
        self._known: dict[Node, Floats] = {}
        self._ripenings: dict[tuple[Node, Distribution], tuple[Ripening, Distribution]] = {}
        self._laws: dict[tuple[Ripening, Node], Mortal] = {}
        self._look_ups: dict[Node, LookUp] = {}
        self._settling = True

    def values(self, states: Floats) -> Floats:
        self._settling = not states[self.drift.infected].any()
        return super().values(states)

    def _delayed(self, terms: slice, expressions: Floats) -> Floats:
        own = [k for k in range(terms.start, terms.stop) if k in self._roles]
        if self._settling:
            self._expressions[terms] = expressions
            for k in own:
                role = self._roles[k]
                self._settle_wait(k, role) if isinstance(role, Wait) else self._settle_look(k, role)
        real = expressions.copy()
        empty = [k - terms.start for k in own if not self._expressions[k].any()]
        real[empty] = 0.0
        real[[isinstance(getattr(t, "law", None), Crowding) for t in self.transits[terms]]] = 0.0
        found = super()._delayed(terms, real)
        for row in empty:
            found[row] = self.transits[terms.start + row].survival * expressions[row]
        return found

    def _read(self, node: Node) -> Floats:
        if follows_states(node):
            found: Floats = self._expressions[self._number[probe(node)]].copy()
            return found
        if node not in self._known:
            self._known[node] = sampled(self.drift.model, [node], self.mesh.times)[0]
        return self._known[node]

    def _settle_wait(self, term: int, role: Wait) -> None:
        mesh, wait = self.mesh, self._stand_ins[term].delay
        if follows_states(role.speed) or (role.speed, wait) not in self._ripenings:
            self._require_allowed(role, follow=False)
            pace = Pace(mesh, np.maximum(self._read(role.speed), 0))
            if not pace.total > 0:
                raise AnalysisError(
                    f"{self.drift.title}: the speed of {role.title} is never above 0 without "
                    "infection, so the periodic analysis cannot follow that wait. Simulate it."
                )
            whole = wait.delay if isinstance(wait, Inside) else wait
            mean = whole.scaled(mesh.period / pace.total)
            self._ripenings[role.speed, wait] = (
                Ripening(pace, wait),
                Inside(mean) if isinstance(wait, Inside) else mean,
            )
        ripening, typical = self._ripenings[role.speed, wait]
        mortality = self._read(role.mortality)
        losses, law = float(mortality @ mesh.weights), Mortal(ripening, mesh.swing(mortality))
        if not follows_states(role.mortality):
            law = self._laws.setdefault((ripening, role.mortality), law)
        self.transits[term] = Varying(typical, losses, typical.abscissa >= 0, law)
        if role.crowding is not None:
            change = Crowding(law, losses, self._expressions[term].copy())
            k = self._number[role.crowding]
            self.transits[k] = Varying(self._stand_ins[k].delay, 0.0, False, change)

    def _settle_look(self, term: int, role: Look) -> None:
        lags = self._read(role.lag)
        if follows_states(role.lag) or role.lag not in self._look_ups:
            self._require_allowed(role, follow=False)
            self._look_ups[role.lag] = LookUp(self.mesh, lags)
        typical = Constant(float(np.abs(lags) @ self.mesh.weights))
        self.transits[term] = Varying(typical, 0.0, False, self._look_ups[role.lag])

    def _require_allowed(self, role: Wait | Look, *, follow: bool) -> None:
        """Check the quantities that `follow` states, or else the others."""
        if isinstance(role, Wait):
            ranges = [("speed", role.speed, np.inf), ("mortality", role.mortality, np.inf)]
        else:
            ranges = [("lag", role.lag, number(self.drift.model, role.longest))]
        for name, node, most in ranges:
            if follows_states(node) != follow:
                continue
            values = self._read(node)
            slack = 1e-9 * np.abs(values).max() if follow else 0.0
            if (wrong := ~((values >= -slack) & (values <= most) & np.isfinite(values))).any():
                allowed = (
                    f"from 0 to longest = {most:g}" if most < np.inf else "finite and at least 0"
                )
                raise InputError(
                    f"{self.drift.title}: the {name} of {role.title} is {values[wrong][0]:.6g} at "
                    f"t = {self.mesh.times[wrong][0]:.6g}. Keep it {allowed}."
                )

    def settle(self, states: Floats) -> None:
        self.values(states)
        for role in self._roles.values():
            self._require_allowed(role, follow=True)

    def speeds(self, states: Floats) -> dict[Node, Floats]:
        """The speeds that depend on these states without infection."""
        self.settle(states)
        nodes = [role.speed for role in self._roles.values() if isinstance(role, Wait)]
        return {node: np.maximum(self._read(node), 0) for node in filter(follows_states, nodes)}

    def responses(self, states: Floats) -> Floats:
        """What a mesh must resolve for the speeds and lags of these states without infection."""
        self.values(states)
        found: dict[tuple[Node, Distribution], Varying] = {}
        for term, role in self._roles.items():
            transit, wait = self.transits[term], self._stand_ins[term].delay
            assert isinstance(transit, Varying)
            node = role.speed if isinstance(role, Wait) else role.lag
            # Those inside a wait are smoother than those who finish it.
            if isinstance(wait, Inside):
                found.setdefault((node, wait.delay), transit)
            else:
                found[node, wait] = transit
        laws = [(t.law, t.mortality) for t in found.values() if isinstance(t.law, Mortal | LookUp)]
        return np.array([row for law, decay in laws for row in law.response(decay)])

    def cyclic(self, derivatives: Floats) -> Cyclic:
        system = super().cyclic(derivatives)
        idle = [
            system.size + self._number[role.crowding]
            for term, role in self._roles.items()
            if isinstance(role, Wait) and role.crowding and not self._expressions[term].any()
        ]
        if idle:
            unused = np.isin(system.columns, idle)[:, None]
            system = replace(system, values=np.where(unused, 0.0, system.values))
        self._require_no_feedback(system)
        return system

    def _require_no_feedback(self, system: Cyclic) -> None:
        """Without infection, what passes a term must not set that term's own speed or lag."""
        passable = np.r_[~self.drift.infected, np.ones(len(self.transits), dtype=bool)]
        for term, role in self._roles.items():
            name, node = ("speed", role.speed) if isinstance(role, Wait) else ("lag", role.lag)
            if not (follows_states(node) and self._expressions[term].any()):
                continue
            start = np.arange(system.width) == system.size + term
            later = reached(into(system.links_of(np.ones_like(system.marked)), passable), start)
            if later[system.size + self._number[probe(node)]]:
                raise AnalysisError(
                    f"{self.drift.title}: the {name} of {role.title} depends on states that it "
                    "moves itself, even without infection, so its periodic disease-free state "
                    "cannot be solved for. Use pm.lyapunov_exponent, or simulate the model."
                )
