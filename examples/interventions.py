"""Nets, spraying and mass treatment against seasonal malaria, compared on the same noise.

Usage: python examples/interventions.py OUTPUT_DIRECTORY

The parameters are made up. The script prints the cases averted, and writes two figures and a table.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import pymal as pm
from pymal.events import BedNets, MassTreatment, Spraying

YEAR = 365


class Village(pm.Model):
    """People in head counts and mosquitoes in shares, with a noisy death rate of mosquitoes."""

    states = ("S", "I", "V")
    infected = ("I", "V")
    time_unit = "days"

    people: pm.Positive = 10_000.0
    mosquitoes: pm.Rate = pm.forcing.Seasonal(1.5, 0.8, peak=200)  # for each person
    biting: pm.Rate = 0.3
    recovery: pm.Rate = 0.01
    mosquito_death: pm.Rate = 0.12
    eip: pm.Delay = 11.0
    incubation: pm.Delay = pm.delays.Gamma(mean=15, sd=4)
    sigma: pm.Rate = 0.06

    def equations(self, t: Any, state: pm.State) -> dict[str, Any]:
        S, I, V = state.S, state.I, state.V
        infections = pm.infection(0.4 * self.mosquitoes * self.biting * V * S)
        cases = pm.flow("cases", pm.delayed(infections, self.incubation))
        acquired = pm.infection(0.15 * self.biting * I / self.people * (1 - V))
        dying = self.mosquito_death + self.sigma * pm.noise("weather")
        return {
            "S": self.recovery * I - infections,
            "I": cases - self.recovery * I,
            "V": pm.delayed(acquired, self.eip, mortality=self.mosquito_death) - dying * V,
        }


def main(directory: Path) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    model = Village()
    weeks = np.arange(0, 4 * YEAR, 7)
    # Five years before the first week let the seasons settle.
    run: dict[str, Any] = {"dt": 0.25, "t0": -5 * YEAR, "paths": 200, "seed": 1}
    run |= {"history": {"S": 10_000, "I": 0, "V": 0}, "initial": {"S": 7000, "I": 3000}}

    before_the_rains = [YEAR + 120, 2 * YEAR + 120, 3 * YEAR + 120]
    nets = BedNets(
        time=YEAR, coverage=0.7, efficacy=0.5, decay=np.log(2) / (2 * YEAR), transmission="biting"
    )
    spraying = Spraying(
        time=before_the_rains,
        coverage=0.6,
        efficacy=0.5,
        decay=np.log(2) / 90,
        mortality="mosquito_death",
    )
    treatment = MassTreatment(time=[YEAR + 30, YEAR + 60], coverage=0.8, efficacy=0.95)
    scenarios = {
        "nets": nets,
        "spraying": spraying,
        "treatment": treatment,
        "nets and treatment": [nets, treatment],
    }

    comparison = pm.compare(model, "cases", weeks, scenarios=scenarios, **run)
    print(comparison)
    comparison.plot().savefig(directory / "scenarios.png", dpi=150)
    comparison.baseline.plot().savefig(directory / "weekly_cases.png", dpi=150)

    coverages = np.linspace(0, 1, 6)
    sweep = pm.compare(
        model, "cases", weeks, scenarios=nets, vary={"events.0.coverage": coverages}, **run
    )
    share = sweep.share_averted()
    table = np.column_stack([coverages, share.mean, share.low, share.high])
    header = "coverage,share averted,low,high"
    np.savetxt(directory / "net_coverage.csv", table, "%.4g", ",", header=header, comments="")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Compare interventions against seasonal malaria.")
    parser.add_argument("directory", type=Path, help="where to write the figures and the table")
    main(parser.parse_args().directory)
