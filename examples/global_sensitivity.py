"""Which uncertain parameters decide the prevalence after two years? Sobol indices with SALib.

SALib draws the samples and analyses the results; pymal runs them all in one call, through `vary`.
Needs SALib and matplotlib.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from SALib.analyze import sobol as sobol_analysis
from SALib.sample import sobol as sobol_sample

import pymal as pm

# Made-up ranges, for illustration.
RANGES = {
    "a": (0.1, 0.4),  # bites a day by one mosquito
    "m": (0.5, 3.0),  # mosquitoes a person
    "g": (0.08, 0.2),  # mosquito deaths a day
    "r": (0.005, 0.02),  # recoveries a day
    "eip": (8.0, 14.0),  # days in the mosquito
    "incubation": (10.0, 20.0),  # days in people
}
HISTORY = {"S_h": 0.98, "I_h": 0.01, "S_m": 0.995, "I_m": 0.001}
DAYS = 730


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="where the figure goes")
    parser.add_argument("--samples", type=int, default=1024, help="a power of 2")
    arguments = parser.parse_args()
    arguments.directory.mkdir(parents=True, exist_ok=True)

    names = list(RANGES)
    problem = {"num_vars": len(names), "names": names, "bounds": list(RANGES.values())}
    samples = sobol_sample.sample(problem, arguments.samples, calc_second_order=False, seed=1)
    model = pm.models.RossMacdonald(**{name: np.mean(ends) for name, ends in RANGES.items()})
    vary = dict(zip(names, samples.T, strict=True))
    runs = pm.simulate(model, DAYS, HISTORY, dt=0.5, t_eval=[DAYS], vary=vary)
    indices = sobol_analysis.analyze(problem, runs["I_h"][:, -1], calc_second_order=False, seed=1)

    print(f"Prevalence on day {DAYS}, from {len(samples):,} runs (+- for 95% confidence)")
    print(f"{'parameter':<12}{'first order':>16}{'total':>16}")
    order = np.argsort(-indices["ST"])
    for k in order:
        cells = (f"{indices[s][k]:.3f} +- {indices[f'{s}_conf'][k]:.3f}" for s in ("S1", "ST"))
        print(f"{names[k]:<12}" + "".join(f"{cell:>16}" for cell in cells))

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    rows = np.arange(len(names))
    for offset, key, label in ((-0.2, "S1", "first order"), (0.2, "ST", "total")):
        errors = indices[f"{key}_conf"][order]
        left.barh(rows + offset, indices[key][order], 0.4, xerr=errors, label=label)
    left.set_yticks(rows, [names[k] for k in order])
    left.invert_yaxis()
    left.set(xlabel="share of the variance", title=f"Sobol indices of I_h on day {DAYS}")
    left.legend()
    # For contrast, the local indices at the middle of the ranges.
    pm.sensitivity(model, "r0", per="cycle").plot(ax=right)
    path = arguments.directory / "global_sensitivity.png"
    figure.savefig(path, dpi=110)
    print(f"Figure: {path}")


if __name__ == "__main__":
    main()
