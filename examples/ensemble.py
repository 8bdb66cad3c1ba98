"""Ensembles of the stochastic delayed SEIRS model: a table, and a figure with one row a scenario.

The first is Table 1 of Wanduku, "The stochastic extinction and stability conditions for nonlinear
malaria epidemics", at the lowest of its noise levels. The second is an illustration with the
measured two-peaked incubation period of temperate P. vivax.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import pymal as pm
from pymal.models import DelayedSEIRS


def noisy(preset: str, sigma_beta: float, sigma: float) -> DelayedSEIRS:
    on_deaths = {f"sigma_{state}": sigma for state in DelayedSEIRS.states}
    return DelayedSEIRS.preset(preset, sigma_beta=sigma_beta, **on_deaths)


def run(
    title: str, model: DelayedSEIRS, history: Any, end: float, dt: float, paths: int
) -> pm.Solution:
    started = time.perf_counter()
    times = np.linspace(0, end, 201)
    # The paper's noise on E and I does not vanish at zero, so crossings are counted, not clipped.
    solution = pm.simulate(
        model, end, history, dt=dt, t_eval=times, paths=paths, seed=1, on_negative="ignore"
    )
    seconds = time.perf_counter() - started

    print(f"\n{title}")
    print(f"  {paths:,} paths of {round(end / dt):,} steps in {seconds:.1f} s", end="; ")
    print(f"{solution.negative_paths:,} had a negative state at some step")
    # The rate is that of the infection alone, with S held at its disease-free value.
    rate = pm.extinction_rate(model.replace(sigma_S=0, sigma_E=0, sigma_R=0), seed=1)
    fate = "dies out" if rate.value > 0 else "grows when rare"
    print(f"  R0 {pm.r0(model):.6g} (the papers' formula gives {model.published_r0():.6g})")
    print(f"  extinction rate {rate.value:.5f} +- {rate.stderr:.1g}: the infection {fate}")
    print(f"  at t = {end:<6g}{'5%':>11}{'median':>11}{'95%':>11}")
    for state in model.states:
        quantiles = np.quantile(solution[state][:, -1], [0.05, 0.5, 0.95])
        print(f"  {state:<13}" + "".join(f"{value:>11.4g}" for value in quantiles))
    return solution


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=10_000)
    parser.add_argument("--figure", type=Path, default=Path("ensemble.png"))
    arguments = parser.parse_args()

    vivax, case_c = noisy("vivax", 2.5, 0.05), noisy("case_c", 0.03, 0.01)
    scenarios = [
        ("P. vivax, Wanduku's Table 1", vivax, vivax.preset_history("vivax"), 60, 0.005, "scaled"),
        (
            "Case C: measured two-peaked incubation",
            case_c,
            case_c.consistent_history(S=0.8, I=0.005),
            1825,
            0.25,
            "days",
        ),
    ]
    figure = plt.figure(figsize=(14, 6.5), layout="constrained")
    for row, (title, model, history, end, dt, unit) in zip(
        figure.subfigures(2), scenarios, strict=True
    ):
        axes = row.subplots(1, 4)
        run(title, model, history, end, dt, arguments.paths).plot(ax=axes)
        row.suptitle(title)
        for panel in axes:
            panel.set_xlabel(f"time ({unit})")
    figure.savefig(arguments.figure, dpi=110)
    print(f"\nFigure: {arguments.figure}")


if __name__ == "__main__":
    main()
