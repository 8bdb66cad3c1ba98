"""From equations never seen before to the daily states of 3,650 days, with error below 1e-8."""

from functools import partial
from itertools import combinations
from typing import Any

import accuracy
from accuracy import TIMES, TOLERANCE, cheapest
from checks import check_close
from measure import Comparison, Outcome, Timing, timed
from ours import HISTORY, simulate, states
from peers import jitcdde_run
from peers.problem import DELAYS, RATES, STATES

import pymal as pm


def define(tally: tuple[int, int]) -> pm.Model:
    """Case A with one more state, X' = y_i y_j - X / 100, so that each pair is a new program."""
    first, second = (STATES[index] for index in tally)

    class Fresh(pm.Model):
        states = (*STATES, "X")

        B: float = RATES.B
        beta: float = RATES.beta
        mu: float = RATES.mu
        mu_v: float = RATES.mu_v
        alpha: float = RATES.alpha
        d: float = RATES.d
        T1: pm.Delay = DELAYS[0]
        T2: pm.Delay = DELAYS[1]
        T3: pm.Delay = DELAYS[2]

        def equations(self, t: Any, state: pm.State) -> dict[str, Any]:
            S, E, I, R = state.S, state.E, state.I, state.R
            infected = self.beta * S * pm.delayed(I / (1 + I), self.T1, mortality=self.mu_v)
            infectious = pm.delayed(infected, self.T2, mortality=self.mu)
            waned = pm.delayed(self.alpha * I, self.T3, mortality=self.mu)
            return {
                "S": self.B - infected - self.mu * S + waned,
                "E": infected - infectious - self.mu * E,
                "I": infectious - (self.mu + self.d + self.alpha) * I,
                "R": self.alpha * I - waned - self.mu * R,
                "X": state[first] * state[second] - state.X / 100,
            }

    return Fresh()


def run() -> Outcome:
    def ours(tally: tuple[int, int], dt: float) -> Any:
        return states(simulate(define(tally), dt, TIMES, HISTORY | {"X": 0.0}))

    def peer(tally: tuple[int, int], flags: list[str] | None = None) -> Any:
        return jitcdde_run.solve_fixed(jitcdde_run.build(tally, flags), peer_dt, TIMES)

    # Choosing the steps on one model also finishes both sides' lazy imports.
    trial, *tallies = combinations(range(4), 2)
    dt, _ = cheapest("pymal", partial(ours, trial), accuracy.RK4_STEPS)
    fixed = partial(jitcdde_run.solve_fixed, jitcdde_run.build(trial), times=TIMES)
    peer_dt, _ = cheapest("JiTCDDE", fixed, accuracy.JITCDDE_STEPS)

    answers = {
        "default back end": partial(ours, dt=dt),
        "JiTCDDE, -O0": partial(peer, flags=jitcdde_run.QUICK_COMPILE),
        "JiTCDDE, default flags": peer,
    }
    seconds: dict[str, list[float]] = {label: [] for label in answers}
    for tally in tallies:
        for label, answer in answers.items():
            result, taken = timed(partial(answer, tally))
            check_close(label, result, accuracy.exact(), TOLERANCE)
            seconds[label].append(taken)

    default, quick, usual = (Timing(label, min(times)) for label, times in seconds.items())
    return Outcome(
        [
            Comparison("first answer", default, quick, 20),
            Comparison("first answer", default, usual),
        ],
        [
            "Each repeat defines a new model. Times include that and any compile, but no import.",
            f"pymal steps by {dt:.3g} and JiTCDDE by {peer_dt:.3g}, with its simplifier off.",
        ],
    )
