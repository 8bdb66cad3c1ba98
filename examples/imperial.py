"""Nets, spraying and mass treatment in the Imperial College model, under the seasons of Fatick."""

import numpy as np

import pymal as pm
from pymal.events import BedNets, MassTreatment, Spraying
from pymal.models import Imperial

DT = 1 / 64  # the larvae of the dry season need a short step
SETTLING = 3 * 365

model = Imperial.preset("fatick").with_eir(20)
years = 365 * np.arange(4)
# The coverages and efficacies are made up. The rains start around day 170.
before_rains = years[:-1] + 170
scenarios = {
    "nets": BedNets(time=0, coverage=0.6, efficacy=0.5, killing=0.2, decay=np.log(2) / 730),
    "spraying": Spraying(time=before_rains, coverage=0.6, efficacy=0.4, decay=np.log(2) / 120),
    "mass treatment": MassTreatment(time=before_rains, coverage=0.7, efficacy=0.95),
}

days = np.arange(365)
baseline = pm.simulate(model, (-SETTLING, 365), Imperial.equilibrium, dt=DT, t_eval=days)
prevalence = baseline["prevalence"]
print(f"Mean EIR: {baseline['EIR'].mean():.1f} infectious bites per year")
print(f"Prevalence under five: from {prevalence.min():.0%} to {prevalence.max():.0%}")

comparison = pm.compare(
    model, "cases", years, Imperial.equilibrium, scenarios=scenarios, dt=DT, t0=-SETTLING
)
print(f"Clinical cases per person in each year: {comparison.baseline.values.sum(axis=(0, 1))}")
for name in scenarios:
    print(f"Share averted by {name}: {comparison.share_averted(name).mean:.0%}")
