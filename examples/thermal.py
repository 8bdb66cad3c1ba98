"""R0 over mean temperature and seasonal swing, beside the answer with a constant incubation.

Needs matplotlib.
"""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import pymal as pm
from pymal.models import ThermalRossMacdonald

MOSQUITOES = 2.0  # per person, made up


class ConstantIncubation(ThermalRossMacdonald):
    """Biting and deaths follow the seasons, but parasites develop at one speed all year."""

    speed: pm.Rate = 0.1

    def development_rate(self, celsius: Any) -> Any:
        return self.speed


def with_constant_incubation(model: ThermalRossMacdonald) -> ConstantIncubation:
    speed = model.development_rate(model.temperature(np.arange(365))).mean()
    return ConstantIncubation(m=model.m, temperature=model.temperature, speed=speed)


def r0_pair(mean: float, swing: float) -> tuple[float, float]:
    weather = pm.forcing.Seasonal(mean, swing / mean)
    true = ThermalRossMacdonald(m=MOSQUITOES, temperature=weather)
    constant = with_constant_incubation(true)
    return pm.r0(true, per="cycle"), pm.r0(constant, per="cycle")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="where the figure goes")
    parser.add_argument("--points", type=int, default=17, help="mean temperatures in the grid")
    arguments = parser.parse_args()
    arguments.directory.mkdir(parents=True, exist_ok=True)

    means = np.linspace(16, 32, arguments.points)
    swings = np.linspace(0, 8, arguments.points // 3 + 2)
    true, constant = np.transpose([[r0_pair(mean, swing) for swing in swings] for mean in means])
    print(f"R0 per cycle is at most {true.max():.2f}.")
    missed = (true > 1) & (constant < 1)
    print(
        f"A constant incubation misses {missed.sum()} of {(true > 1).sum()} climates with R0 > 1."
    )

    figure, axes = plt.subplots(1, 3, figsize=(13, 4), sharey=True, layout="constrained")
    levels = np.arange(0, max(true.max(), constant.max()) + 0.5, 0.5)
    titles = ("Incubation follows the temperature", "Constant incubation, at the mean speed")
    for ax, r0, title in zip(axes[:2], (true, constant), titles, strict=True):
        filled = ax.contourf(means, swings, r0, levels, cmap="YlOrRd")
        ax.set_title(title)
    figure.colorbar(filled, ax=axes[:2], label="R0 per cycle")
    gap = constant - true
    reach = np.abs(gap).max()
    filled = axes[2].contourf(means, swings, gap, 14, cmap="RdBu_r", vmin=-reach, vmax=reach)
    figure.colorbar(filled, ax=axes[2], label="constant less true R0")
    axes[2].set_title("Error of the constant incubation")
    for r0, style, name in ((true, "solid", "true"), (constant, "dashed", "constant")):
        for ax in axes:
            ax.contour(means, swings, r0, [1], colors="k", linestyles=style)
        axes[0].plot([], [], color="k", linestyle=style, label=f"{name} R0 = 1")
    axes[0].legend(loc="upper right")
    figure.supxlabel("mean temperature (°C)")
    axes[0].set_ylabel("seasonal swing (± °C)")
    path = arguments.directory / "thermal.png"
    figure.savefig(path, dpi=110)
    print(f"Figure: {path}")


if __name__ == "__main__":
    main()
