"""pm.stability of the Imperial College model at an EIR of 10: one first call."""

from functools import partial

from checks import check_relative
from large import imperial_model
from measure import Budget, Outcome, timed
from peers.imperial import ETA

import pymal as pm


def run() -> Outcome:
    model, state, _ = imperial_model(seasonal=False)
    found, seconds = timed(partial(pm.stability, model, state))
    # The number of people in each biting class returns at the death rate, and all else faster.
    check_relative("the rightmost root", found.roots[0], -ETA, 1e-6)
    note = f"It gives {len(found.roots)} roots, and the rightmost is minus people's death rate."
    return Outcome([], [note], [Budget("Imperial", "stability", seconds, 20)])
