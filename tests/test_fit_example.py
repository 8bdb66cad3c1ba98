"""examples/fit_vivax.py, on small synthetic files."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymal as pm

ROWS = "date,N\n2020-01-08,3\n2020-01-01,12\n2020-01-15,\n"


@pytest.fixture(scope="module")
def example():
    return SimpleNamespace(**runpy.run_path(Path(__file__).parents[1] / "examples/fit_vivax.py"))


@pytest.mark.heavy
def test_it_recovers_a_synthetic_epidemic(example, tmp_path):
    generator = np.random.default_rng(9)
    days = pd.date_range("2019-01-01", "2022-12-31")
    seasons = 12 - 14 * np.cos(2 * np.pi * (np.arange(len(days)) - 20) / 365.25)
    degrees = pd.Series(seasons + generator.normal(0, 2, len(days)), index=days, name="temp")
    truth = example.Vivax(temperature=example.temperature_table(degrees, days[0]), dormant=0.5)
    edges = np.arange(5, len(days), 7)  # Sundays
    mean = pm.count_flow(truth, "cases", edges, example.HISTORY, dt=example.DT, t0=-3650).values
    counts = generator.negative_binomial(50, 50 / (50 + mean))
    files = [tmp_path / "cases.csv", tmp_path / "temperature.csv"]
    pd.Series(counts, index=days[edges[:-1] + 3], name="N").to_csv(files[0], index_label="date")
    degrees.to_csv(files[1], index_label="date")

    example.main([*map(str, files), str(tmp_path / "out"), "--starts", "1"])

    result = pm.load(tmp_path / "out/fit.npz")
    assert tuple(result.spans[0]) == (5, 12)
    assert result.spans.max() < 3 * 365 + 7
    low, high = result.intervals["dormant"]
    assert example.Vivax.dormant < low < 0.5 < high
    weeks = pd.read_csv(tmp_path / "out/weeks.csv")
    held_out = weeks["part"] == "predicted"
    assert weeks["model"][held_out].sum() == pytest.approx(mean[held_out].sum(), rel=0.15)
    assert_allclose(weeks["baseline"][30], counts[[30, 82, 135]].mean())
    assert "would avert" in (tmp_path / "out/report.txt").read_text()
    assert {path.name for path in (tmp_path / "out").glob("*.png")} == {"fit.png", "spraying.png"}


@pytest.mark.parametrize(
    "content",
    [
        ROWS.encode("utf-8-sig"),
        ROWS.replace(",", "\t").encode("utf-16"),
        ROWS.replace(",", " ; ").replace("\n", "\r\n").encode(),
        ROWS.replace("date,N", "날짜,환자").encode("cp949"),
        (ROWS.replace("\n", ",\n") + ",,\n\n").encode(),
    ],
)
def test_files_as_spreadsheets_save_them(example, tmp_path, content):
    (tmp_path / "cases.csv").write_bytes(content)
    cases = example.read_cases(tmp_path / "cases.csv")
    assert list(cases.index.day) == [1, 8, 15]
    assert_allclose(cases, [12, 3, np.nan])


@pytest.mark.parametrize(
    ("reader", "old", "new", "message"),
    [
        ("read_cases", "date,N\n", "", "give a header"),
        ("read_cases", "2020-01-08", "08/01/2020", "'08/01/2020'.*YYYY-MM-DD"),
        ("read_cases", "2020-01-08", "2020-01-01", "twice"),
        ("read_cases", ",12", ",1.000", "'1.000'.*whole number"),
        ("read_cases", ",12", ",1,200", "two columns"),
        ("read_temperature", ",12", ",-999", "Celsius"),
        ("read_temperature", "2020-01-08", "2020-02-08", "days before 2020-02-08 are missing"),
    ],
)
def test_doubtful_files_are_refused(example, tmp_path, reader, old, new, message):
    (tmp_path / "file.csv").write_text(ROWS.replace(old, new))
    with pytest.raises(pm.InputError, match=message):
        getattr(example, reader)(tmp_path / "file.csv")
