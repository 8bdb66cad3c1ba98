"""pm.endemic of the Imperial College model at an EIR of 10: one first call."""

from functools import partial

from checks import check_relative
from large import imperial_model, imperial_vector
from measure import Budget, Outcome, timed

import pymal as pm


def run() -> Outcome:
    model, _, expected = imperial_model(seasonal=False)
    state, seconds = timed(partial(pm.endemic, model))
    gap = check_relative("endemic", imperial_vector(state), expected, 1e-8)
    note = f"Every state agrees within {gap:.1e}, relative, with a solution age by age."
    return Outcome([], [note], [Budget("Imperial", "endemic", seconds, 2)])
