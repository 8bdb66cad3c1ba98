"""Fit a temperate P. vivax model to weekly cases, predict later years, and compare spraying.

    python examples/fit_vivax.py cases.csv temperature.csv output

Each file has a header and two columns: a date as YYYY-MM-DD, then the week's cases or the day's
mean temperature in degrees Celsius. docs/fitting.md says where to get such data.
"""

import argparse
import codecs
import io
import math
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import pymal as pm

# The two peaks of the incubation period, in days, from Son, Lim, Hwang and Nah, "A time-varying
# risk assessment framework for P. vivax malaria transmission in temperate settings".
SHORT_INCUBATION = stats.gamma(22.8197, scale=1.11405)
LONG_INCUBATION = stats.lognorm(0.140988, scale=math.exp(5.78509))
HISTORY = {"I": 0.0, "M": 0.0}
DT = 0.5
SPIN_UP_YEARS = 10
LONGEST_TEMPERATURE_GAP = 7


class Vivax(pm.Model):
    """Infectious people I and mosquitoes M, where cases are too few to use up the susceptible.

    Mosquitoes' activity rises from 0 to 1 as the temperature passes `midpoint`. At full activity
    an infectious person infects `beta` mosquitoes a day, an infectious mosquito bites `a` people a
    day, and `spillover` infectious mosquitoes arrive from outside each day. Cases show `beta` and
    `spillover` only as products with `a`, so `a` is fixed. Every case is taken to be reported.
    """

    states = ("I", "M")
    infected = ("I", "M")
    time_unit = "days"

    temperature: float
    midpoint: float = 20.0
    width: pm.Positive = 2.0
    beta: pm.Rate = 0.3
    spillover: pm.Rate = 1.0
    background: pm.Rate = 0.02  # cases a day at any season, such as relapses
    a: pm.Rate = 0.3
    g: pm.Rate = 0.1
    r: pm.Rate = 0.2  # treatment follows about five days after onset
    eip: pm.Delay = 10.0  # 105 / (T - 14.5) days at 25 degrees, in the same study
    short: pm.Delay = SHORT_INCUBATION
    long: pm.Delay = LONG_INCUBATION
    dormant: pm.Probability = 0.2577  # share with the long incubation; the study's, as a guess

    def equations(self, t: Any, state: pm.State) -> Mapping[str, Any]:
        activity = 1 / (1 + np.exp((self.midpoint - self.temperature) / self.width))
        infected_mosquitoes = pm.infection(self.beta * activity * state.I)
        infectious = pm.delayed(infected_mosquitoes, self.eip, mortality=self.g)
        infections = pm.infection(self.a * activity * state.M)
        # As pm.delays.Mixture would, but trials of `dormant` then share the delays' weights.
        early, late = pm.delayed(infections, self.short), pm.delayed(infections, self.long)
        cases = pm.flow("cases", (1 - self.dormant) * early + self.dormant * late + self.background)
        return {
            "I": cases - self.r * state.I,
            "M": infectious + self.spillover * activity - self.g * state.M,
        }


BOUNDS = {
    "midpoint": (10, 30),
    "width": (0.5, 8),
    "beta": (0, 5),
    "spillover": (0.001, 100),
    "background": (0, 2),
    "dormant": (0, 1),
}


def read_series(path: Path, number: str, wanted: str) -> pd.Series:
    """A file's values by date. Each must match the pattern `number`, or be empty or NA."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Dates and numbers are ASCII in every code page, and the header's words do not matter.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    separator = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    try:
        table = pd.read_csv(io.StringIO(text), sep=separator, header=None, dtype=str)
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise pm.InputError(f"{path} is not a header and two columns: {error}") from None
    table = table.apply(lambda column: column.fillna("").astype(str).str.strip())
    table = table.loc[(table != "").any(axis=1), (table != "").any(axis=0)]
    if table.shape[1] != 2 or len(table) < 2 or table.iat[0, 0][:1].isdigit():
        raise pm.InputError(f"{path}: give a header and two columns, the date and {wanted}.")
    days, values = table.iloc[1:, 0], table.iloc[1:, 1]
    plain = days.str.replace(r"[ T]00:00(:00)?$", "", regex=True)
    dates = pd.to_datetime(plain, format="%Y-%m-%d", errors="coerce")
    for wrong, fault in (
        (dates.isna(), "write the date as YYYY-MM-DD"),
        (dates.duplicated(), "this date is given twice"),
        (~values.str.fullmatch(f"({number})?"), f"give {wanted}, or nothing if it is missing"),
    ):
        for row in wrong.index[wrong][:1]:
            raise pm.InputError(f"{path}, the row {days[row]!r}, {values[row]!r}: {fault}.")
    numbers = [float(value or "nan") for value in values]
    return pd.Series(numbers, index=pd.DatetimeIndex(dates)).sort_index()


def read_cases(path: Path) -> pd.Series:
    return read_series(path, r"[0-9]+(\.0)?", "a whole number of cases")


def read_temperature(path: Path) -> pd.Series:
    wanted = "degrees Celsius with a decimal point"
    degrees = read_series(
        path, r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?", wanted
    ).dropna()
    for date in degrees.index[degrees.abs() > 55][:1]:
        raise pm.InputError(
            f"{path}, {date:%Y-%m-%d}: {degrees[date]:g} is not in degrees Celsius."
        )
    gaps = degrees.index.to_series().diff().dt.days - 1
    for date in gaps.index[gaps > LONGEST_TEMPERATURE_GAP][:1]:
        raise pm.InputError(
            f"{path}: the {gaps[date]:.0f} days before {date:%Y-%m-%d} are missing."
        )
    if gaps.sum():
        print(f"Interpolating the temperature of {gaps.sum():.0f} missing days.")
    return degrees


def temperature_table(degrees: pd.Series, origin: pd.Timestamp) -> pm.forcing.Table:
    """Daily means, placed at noon, after repeats of the first year's."""
    times = pm.model_time(degrees.index, origin) + 0.5
    first_year = times < 365
    # Delayed terms read the temperature for years before the run starts.
    years_back = np.arange(SPIN_UP_YEARS + 5, 0, -1)
    earlier = (times[first_year] - 365 * years_back[:, None]).ravel()
    repeats = np.tile(degrees[first_year], len(years_back))
    # The last day's mean holds until that day ends.
    return pm.forcing.Table(
        np.concatenate([earlier, times, times[-1:] + 0.5]),
        np.concatenate([repeats, degrees, degrees.iloc[-1:]]),
    )


def week_of_year_mean(past: pd.Series, dates: pd.DatetimeIndex) -> np.ndarray:
    def week(index: pd.DatetimeIndex) -> np.ndarray:
        return np.minimum(index.isocalendar().week.to_numpy(int), 52)

    return past.groupby(week(past.index)).mean().reindex(week(dates)).to_numpy()


def scores(table: pd.DataFrame) -> pd.DataFrame:
    """Errors in cases a week, of the model and of the baseline, on the weeks that both have."""
    table = table.dropna()
    errors = table[["model", "baseline"]].sub(table["cases"], axis=0)
    by_part = {
        "mean absolute error": errors.abs().groupby(table["part"]).mean(),
        "root mean square error": (errors**2).groupby(table["part"]).mean() ** 0.5,
    }
    result = pd.concat(by_part).swaplevel().sort_index().rename_axis([None, None])
    return result.assign(better=result.idxmin(axis=1))


def compare_spraying(result: pm.Fit, dates: pd.DatetimeIndex, origin: pd.Timestamp) -> Any:
    """Spray every June of the predicted years. The campaign's numbers are illustrative."""
    first, last = pm.model_time(dates[[0, -1]], origin)
    rounds = pm.model_time([f"{year}-06-01" for year in dates.year.unique()], origin)
    spraying = pm.events.Spraying(
        time=rounds, coverage=0.3, efficacy=0.5, decay=math.log(2) / 90, mortality="g"
    )
    return pm.compare(
        result.model,
        "cases",
        np.arange(first - 7, last + 1, 7),
        HISTORY,
        scenarios={"spraying": spraying},
        dt=DT,
        t0=-365 * SPIN_UP_YEARS,
    )


def run(options: argparse.Namespace) -> None:
    cases, degrees = read_cases(options.cases), read_temperature(options.temperature)
    predicted = cases.index.year >= options.predict_from
    past, future = cases[~predicted], cases[predicted]
    if len(past) < 52 or future.empty:
        raise pm.InputError(
            f"--predict-from {options.predict_from} leaves {len(past)} weeks to fit and "
            f"{len(future)} to predict: choose a year inside the data, after the first."
        )
    if len(degrees) < 358 or degrees.index[0] > cases.index[0] + pd.Timedelta(days=7):
        raise pm.InputError(f"{options.temperature} must cover a year from the first cases on.")
    options.output.mkdir(parents=True, exist_ok=True)
    origin = degrees.index[0]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.FitWarning)  # the report prints them
        result = pm.fit(
            Vivax(temperature=temperature_table(degrees, origin)),
            past,
            HISTORY,
            BOUNDS,
            dt=DT,
            t0=-365 * SPIN_UP_YEARS,
            origin=origin,
            period="week",
            dated=options.dated,
            starts=options.starts,
        )

    low, high = result.predict(cases.index, quantiles=[0.025, 0.975])
    table = pd.DataFrame(
        {
            "part": np.where(predicted, "predicted", "fitted"),
            "cases": cases,
            "model": result.predict(cases.index),
            "low": low,
            "high": high,
            "baseline": week_of_year_mean(past, cases.index),
        }
    ).rename_axis("date")
    seen = table.dropna(subset="cases")
    inside = seen["cases"].between(seen["low"], seen["high"]).groupby(seen["part"]).mean()
    years = seen[["cases", "model", "baseline"]].groupby(seen.index.year.rename(None)).sum()
    before, last = result.predict(edges=[-730, -365, 0])
    comparison = compare_spraying(result, future.index, origin)
    report = "\n\n".join(
        [
            str(result),
            "Against the fitted years' mean for each week of the year, in cases a week:\n"
            + scores(table).round(2).to_string(),
            "Weeks inside the 95% band: "
            + ", ".join(f"{share:.0%} of those {part}" for part, share in inside.items()),
            "Cases a year:\n" + years.round().astype(int).to_string(),
            f"In the last year of the spin-up, cases changed by {last / before - 1:+.0%}. Unless "
            "that is near 0, the spin-up's length is one of the model's assumptions.",
            f"Spraying each June from {options.predict_from} would avert "
            f"{comparison.averted().mean:.0f} cases ({comparison.share_averted().mean:.0%}) in "
            "the fitted model.",
        ]
    )
    print(report)

    figure, ax = plt.subplots(figsize=(12, 4.2), layout="constrained")
    ax.plot(table["baseline"], color="C2", lw=1, ls="--", label="week-of-year mean")
    result.plot(future, ax=ax)
    ax.set_ylabel("cases a week")
    ax.legend(ncols=6, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1))
    figure.savefig(options.output / "fit.png", dpi=130)
    comparison.plot().savefig(options.output / "spraying.png", dpi=130)
    plt.close("all")
    (options.output / "report.txt").write_text(report + "\n")
    table.to_csv(options.output / "weeks.csv")
    result.save(options.output / "fit.npz")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", type=Path, help="file of weekly cases")
    parser.add_argument("temperature", type=Path, help="file of daily mean temperatures")
    parser.add_argument("output", type=Path, help="directory for the report and the figures")
    parser.add_argument(
        "--predict-from", type=int, default=2022, help="first year left out of the fit (2022)"
    )
    parser.add_argument(
        "--dated",
        choices=["start", "middle", "end"],
        default="middle",
        help="which day of its week a count's date is (middle: Wednesday, for Sunday to Saturday)",
    )
    parser.add_argument("--starts", type=int, default=8, help="number of searches (8)")
    try:
        run(parser.parse_args(arguments))
    except (pm.InputError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
