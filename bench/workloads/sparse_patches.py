"""Ross-Macdonald in 100 to 10,000 patches with 8 neighbours each. A run is a year on the tape."""

from collections.abc import Callable
from typing import Any

import numpy as np
import proportion
from checks import check_close
from large import Patches, simulate_patches
from measure import Outcome
from peers import numpy_patches

import pymal as pm

DT, DAYS = 0.25, 365.0
SIZES = (100, 1000, 10_000)


def case(name: str, patches: int) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    mixing, m, x = numpy_patches.landscape(patches, dense=False)
    ours, peer = {
        "simulate": (
            lambda model: simulate_patches(model, x, DAYS, DT, backend="tape"),
            lambda: numpy_patches.solve(mixing, m, x, DAYS, DT),
        ),
        "r0": (pm.r0, lambda: numpy_patches.r0(mixing, m)),
        "endemic": (
            lambda model: np.array([*pm.endemic(model).values()]),
            lambda: numpy_patches.endemic(mixing, m),
        ),
    }[name]
    return (
        lambda: ours(Patches(mixing=mixing, m=m)),
        lambda result: check_close(f"{name}, {patches} patches", result, peer(), 1e-8),
    )


def run() -> Outcome:
    return proportion.measure("sparse patches", case, SIZES, "patches")
