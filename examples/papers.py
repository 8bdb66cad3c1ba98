"""Redraw the scenarios of Wanduku's two papers, and print their values beside the computed ones.

Usage: python examples/papers.py OUTPUT_DIRECTORY

docs/papers.md explains each difference.
"""

import argparse
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import pymal as pm
from pymal.models import DelayedSEIRS

# Figure number: (a, theta), then the printed R0*, min S and min I.
PERSISTENCE_FIGURES = {
    1: (0.05, 1, 4.03927, 10, 4.554145),
    2: (1.5, 1, 121.1781, 0.3449024, 6),
    3: (1, 0.05, 32314.16, 10, 6),
    4: (1, 20, 0.2019635, 9.438989, 3.260888),
    5: (1, 100, 0.00807854, 10, 0.3626737),
    6: (1.5, 1.5, 53.85694, 0.467897, 6),
    7: (20, 100, 0.1615708, 0.08683528, 6),
}
# (sigma_i, sigma_beta): the printed rate, in sections 7.1 and 7.2 of the second paper.
NOISE_EVERYWHERE = {(0.05, 2.5): 0.08711203, (0.59, 5.59): 0.2599415, (1.07, 9.07): 0.6583461}
NOISE_IN_TRANSMISSION = {(0, 10): 0.08589658, (0, 15): 0.08589786, (0, 20): 0.08589831}


def table(title: str, heading: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    cells = [[x if isinstance(x, str) else f"{x:.7g}" for x in row] for row in (heading, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(f"\n{title}")
    for row in cells:
        print("  " + "  ".join(map(str.ljust, row, widths)).rstrip())


def canvas(title: str, rows: int, columns: int) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(5.2 * columns, 3.2 * rows + 0.6), layout="constrained")
    figure.suptitle(title)
    return figure, list(np.ravel(figure.subplots(rows, columns)))


def first_papers_run(model: DelayedSEIRS) -> pm.Solution:
    """Its "t = 1000" is 1,000 Euler steps over [0, 4]. Its history lets E and R go negative."""
    history = DelayedSEIRS.preset_history("persistence")
    return pm.simulate(model, 4, history, dt=0.004, method="euler", on_negative="ignore")


def intensities(title: str, numbers: Iterable[int]) -> Figure:
    figure, axes = canvas(title, 2, 2)
    rows = []
    for number in numbers:
        a, theta, r0, least_S, least_I = PERSISTENCE_FIGURES[number]
        incidence = pm.incidence.Saturating(a)
        model = DelayedSEIRS.preset("persistence", incidence=incidence).with_response(theta)
        run = first_papers_run(model)
        for ax, name in zip(axes, model.states, strict=True):
            ax.plot(run.t, run[name], label=f"Figure {number}: a = {a:g}, theta = {theta:g}")
            ax.set(xlabel="time", ylabel=name)
        minima = (least_S, run["S"].min(), least_I, run["I"].min())
        rows.append((number, a, theta, r0, a * model.published_r0(), pm.r0(model), *minima))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    heading = ["figure", "a", "theta", "printed R0", "a x (2.2)", "true R0"]
    table(title, [*heading, "printed min S", "computed", "printed min I", "computed"], rows)
    return figure


def endemic_state() -> None:
    state = pm.endemic(DelayedSEIRS.preset("persistence")) or {}
    printed = {"S": 0.2286216, "E": 0.07157075, "I": 0.9929282}
    rows = [(name, value, state[name]) for name, value in printed.items()]
    table("Endemic state (Wanduku and Oluyede, Table 1)", ("state", "printed", "true"), rows)


def extinction() -> Figure:
    figure, (left, right) = canvas("Extinction without noise", 1, 2)
    model = DelayedSEIRS.preset("extinction")
    run = first_papers_run(model)
    left.plot(run.t, run["S"], run.t, run["I"])
    left.legend(["S", "I"])
    left.set(title="Wanduku and Oluyede, Figure 8", xlabel="time", ylabel="people")
    rows = [
        ("R0", 2.014926e-5, model.published_r0(), pm.r0(model)),
        ("rate", 1.162485, model.published_extinction_rate(), pm.extinction_rate(model).value),
        ("min S", 1.392842, "", run["S"].min()),
        ("min I", 0.05678687, "", run["I"].min()),
    ]
    heading = ("quantity", "printed", "its formula", "computed")
    table("Extinction (Wanduku and Oluyede, Table 2)", heading, rows)

    slow = DelayedSEIRS.preset("case_d")
    run = pm.simulate(slow, 1000, slow.preset_history("case_d"), dt=0.25)
    right.semilogy(run.t, run["I"], label="simulated", linewidth=3)
    rates = {"true": pm.extinction_rate(slow).value, "promised": slow.published_extinction_rate()}
    for (label, rate), style in zip(rates.items(), ("k:", "r--"), strict=True):
        right.plot(run.t, run["I"][0] * np.exp(-rate * run.t), style, label=f"{label}, {rate:.4f}")
    right.set(title="Case D: slower than Theorem 5.1 allows", xlabel="time (days)", ylabel="I")
    right.legend()
    print(f"\n{pm.report(slow)}")
    return figure


def noisy_rate(model: DelayedSEIRS) -> pm.ExtinctionRate:
    # Expected here: I changes sign under strong noise, and S carries noise of its own.
    with warnings.catch_warnings(action="ignore", category=pm.ModelWarning):
        return pm.extinction_rate(model, seed=1)


def noise_levels() -> Figure:
    figure, axes = canvas(
        "P. vivax with noise, one path a level (Wanduku 2019, Figures 2, 3)", 2, 2
    )
    days = pm.models.VectorHostSEIRS.preset("vivax").scales().time
    history = DelayedSEIRS.preset_history("vivax")
    rows = []
    for levels, panels in ((NOISE_EVERYWHERE, axes[:2]), (NOISE_IN_TRANSMISSION, axes[2:])):
        for (sigma_i, sigma_beta), printed in levels.items():
            deaths = {f"sigma_{name}": sigma_i for name in DelayedSEIRS.states}
            model = DelayedSEIRS.preset("vivax", sigma_beta=sigma_beta, **deaths)
            run = pm.simulate(model, 1000 / days, history, dt=0.005, seed=1, on_negative="ignore")
            for ax, name in zip(panels, "SI", strict=True):
                label = f"sigma_i = {sigma_i:g}, sigma_beta = {sigma_beta:g}"
                ax.plot(run.t * days, run[name], label=label, linewidth=1)
                ax.set(xlabel="time (days)", ylabel=name)
            true = noisy_rate(model)
            formula = model.published_noisy_extinction_rate()
            rows.append(
                (sigma_i, sigma_beta, printed, formula, f"{true.value:.6f} +- {true.stderr:.6f}")
            )
        panels[1].legend()
    heading = ("sigma_i", "sigma_beta", "printed rate", "Q (5.21)", "true rate")
    table("Rates of extinction with noise (Wanduku 2019, section 7)", heading, rows)
    return figure


def q_against_sigma() -> Figure:
    figure, (left, right) = canvas("The promised rate of extinction Q against the noise", 1, 2)
    model = DelayedSEIRS(beta=6.277e-5, alpha=0.55067, mu=0.6, d=0.11838)
    variances = np.linspace(0.005, 1, 200)
    noisy = (model.replace(sigma_beta=sigma, sigma_I=sigma) for sigma in np.sqrt(variances))
    left.plot(variances, [m.published_noisy_extinction_rate() for m in noisy])
    left.set(title="Wanduku 2019, Figure 1", xlabel="sigma_beta² = sigma_I²", ylabel="Q")

    def case_d(sigma_beta: float) -> DelayedSEIRS:
        return DelayedSEIRS.preset("case_d", sigma_beta=sigma_beta)

    sigmas, sampled = np.linspace(0.22, 3, 200), [0, 0.5, 1, 2, 3]
    right.plot(sigmas, [case_d(s).published_noisy_extinction_rate() for s in sigmas], label="Q")
    rates = [noisy_rate(case_d(sigma)) for sigma in sampled]
    errors = [2 * rate.stderr for rate in rates]
    right.errorbar(sampled, [rate.value for rate in rates], errors, fmt="o-", label="true rate")
    right.axhline(0, color="grey", linewidth=0.8)
    right.set(title="Case D: strong noise brings growth", xlabel="sigma_beta", ylabel="rate a day")
    right.legend()
    return figure


def near_disease_free() -> Figure:
    figure, axes = canvas("Do paths stay near the disease-free state? (Proposition 6.3)", 1, 2)
    scenarios = [
        ("P. vivax, sigma_beta = 20", DelayedSEIRS.preset("vivax", sigma_beta=20), 100, 0.005),
        ("Case D, sigma_beta = 2", DelayedSEIRS.preset("case_d", sigma_beta=2), 400, 0.1),
    ]
    rows = []
    for ax, (title, model, t_end, dt) in zip(axes, scenarios, strict=True):
        for start, colour in ((1e-6, "C0"), (1e-8, "C1"), (1e-10, "C2")):
            history = model.consistent_history(S=1 - start, I=start)
            options = {"paths": 200, "seed": 1, "t_eval": np.linspace(0, t_end, 401)}
            run = pm.simulate(model, t_end, history, dt=dt, on_negative="ignore", **options)
            distance = np.abs(run["S"] - 1) + np.abs(run["I"])
            lines = ax.semilogy(run.t, distance[:10].T, color=colour, linewidth=0.6)
            lines[0].set_label(f"from I = {start:g}")
            rows.append((title, start, f"{np.mean(distance.max(axis=1) < 100 * start):.0%}"))
        ax.set(title=title, xlabel="time", ylabel="|S - S0| + |I|")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    heading = ("scenario", "starting I", "paths staying within 100 times that")
    table("Staying near the disease-free state (Wanduku 2019, Proposition 6.3)", heading, rows)
    return figure


def shapes_of_one_mean() -> Figure:
    mean = 10
    shapes = {
        "constant": mean,
        "uniform": pm.delays.Uniform(5, 15),
        "gamma": pm.delays.Gamma(mean=mean, sd=5),
        "beta": stats.beta(2, 4, scale=3 * mean),
        "Weibull": pm.delays.Weibull(mean=mean, sd=7),
        "Lindley": pm.delays.Lindley((1 - mean + np.sqrt((mean - 1) ** 2 + 8 * mean)) / (2 * mean)),
        "exponential": pm.delays.Exponential(mean=mean),
    }
    figure, axes = canvas("Case D with mosquito incubation of mean 10 days (section 6.1)", 1, 3)
    lags = np.linspace(0, 30, 601)
    rows = []
    for name, T1 in shapes.items():
        model = DelayedSEIRS.preset("case_d", T1=T1)
        r0, rate = pm.r0(model), pm.extinction_rate(model).value
        axes[0].plot(lags, pm.delays.as_distribution(T1).cdf(lags), label=name)
        for ax, value in zip(axes[1:], (r0, rate), strict=True):
            ax.barh(name, value)
        promised = model.published_extinction_rate()
        rows.append((name, model.survival_probability(), model.published_r0(), r0, promised, rate))
    axes[0].set(xlabel="T1 (days)", ylabel="share that have ended")
    axes[0].legend()
    axes[1].set(xlabel="true R0")
    axes[2].set(xlabel="true rate of extinction, a day")
    axes[2].locator_params(axis="x", nbins=4)
    heading = ("T1", "survival", "R0 (2.2)", "true R0", "rate (5.12)", "true rate")
    table("Delays of equal mean (Wanduku 2019, section 6.1)", heading, rows)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Redraw the scenarios of Wanduku's two papers.")
    parser.add_argument("directory", type=Path, help="where to write the figures")
    directory = parser.parse_args().directory
    directory.mkdir(parents=True, exist_ok=True)
    endemic_state()
    figures = {
        "incidence": intensities("Incidence intensity (Wanduku and Oluyede)", (1, 2)),
        "response": intensities("Response intensity (Wanduku and Oluyede)", (3, 4, 5, 6, 7)),
        "extinction": extinction(),
        "noise": noise_levels(),
        "q": q_against_sigma(),
        "near_disease_free": near_disease_free(),
        "shapes": shapes_of_one_mean(),
    }
    for name, figure in figures.items():
        figure.savefig(directory / f"{name}.png", dpi=110)
    print(f"\nWrote {len(figures)} figures to {directory}")


if __name__ == "__main__":
    main()
