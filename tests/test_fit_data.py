"""Which interval each count covers, and what is refused."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.fitting import Arrivals

import pymal as pm

ORIGIN = "2020-01-01"
MONTHS = [(0, 31), (31, 60), (60, 91), (91, 121)]
WEDNESDAYS = pd.date_range("2020-01-08", periods=4, freq="7D")


def likelihood(data, model=None, **options):
    options = {"origin": ORIGIN, "t0": -400, "errors": "poisson"} | options
    model = model or Arrivals(rate=500.0, slope=1.0)
    return pm.LogLikelihood(model, data, {"N": 0}, ["rate"], dt=1, **options)


def expected(spans):
    start, end = np.transpose(spans)
    return 500 * (end - start) + (end**2 - start**2) / 2


def dated(index, values=1):
    return pd.Series(values, index=index)


def days(*texts):
    return pd.to_datetime(list(texts))


def weeks_from(first):
    return [(first + 7 * k, first + 7 * k + 7) for k in range(4)]


@pytest.mark.parametrize(
    ("index", "options", "spans"),
    [
        (pd.period_range("2020-01", periods=4, freq="M"), {}, MONTHS),
        (pd.date_range("2020-01-01", periods=4, freq="MS"), {}, MONTHS),
        (days("2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"), {}, MONTHS),
        (days("2020-01-15", "2020-02-15", "2020-03-15", "2020-04-15"), {"dated": "middle"}, MONTHS),
        (["2020-01", "2020-02", "2020-03", "2020-04"], {}, MONTHS),
        ([datetime.date(2020, month, 1) for month in (1, 2, 3, 4)], {}, MONTHS),
        (days("2020-01-15", "2020-02-15"), {"dated": "start"}, [(14, 45), (45, 74)]),
        (days("2020-01-14", "2020-02-14"), {"dated": "end"}, [(-17, 14), (14, 45)]),
        (days("2020-01-01", "2020-04-01"), {}, [(0, 91), (91, 182)]),
        (days("2019-12-31", "2020-12-31"), {}, [(-365, 0), (0, 366)]),
        (days("2020-01-01", "2020-04-01"), {"period": "month"}, [(0, 31), (91, 121)]),
        (WEDNESDAYS, {"dated": "start"}, weeks_from(7)),
        (WEDNESDAYS, {"dated": "middle"}, weeks_from(4)),
        (WEDNESDAYS, {"dated": "end"}, weeks_from(1)),
        (WEDNESDAYS.to_period("W-SAT"), {}, weeks_from(4)),
        (WEDNESDAYS[::2], {"period": 14, "dated": "end"}, [(-6, 8), (8, 22)]),
        (pd.period_range("2020-01", periods=2, freq="2M"), {}, [(0, 60), (60, 121)]),
        (days("2020-01-03", "2020-01-04", "2020-01-05"), {}, [(2, 3), (3, 4), (4, 5)]),
    ],
)
def test_the_interval_of_a_dated_count(index, options, spans):
    assert_allclose(likelihood(dated(index), **options).predict([500]), expected(spans), rtol=1e-12)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("zone", [None, "Asia/Seoul", "America/New_York"])
def test_units_and_time_zones_change_nothing(unit, zone):
    index = pd.date_range("2020-01-01", periods=4, freq="MS", tz=zone).as_unit(unit)
    origin = index[0].tz_convert("UTC") if zone else np.datetime64(ORIGIN)
    assert_allclose(likelihood(dated(index), origin=origin).predict([500]), expected(MONTHS))


def test_a_day_that_starts_at_one_o_clock():
    index = pd.date_range("2020-09-04", periods=4).tz_localize(
        "America/Santiago", nonexistent="shift_forward"
    )
    spans = [(day, day + 1) for day in range(247, 251)]
    assert_allclose(likelihood(dated(index)).predict([500]), expected(spans))


def test_weekly_resampling_is_dated_by_its_last_day():
    daily = dated(
        pd.date_range("2020-01-06", periods=28), expected([(d, d + 1) for d in range(5, 33)])
    )
    weekly = daily.resample("W").sum()
    assert_allclose(likelihood(weekly, dated="end", errors="normal").predict([500, 1]), weekly)


@pytest.mark.parametrize("form", ["absent", "nan", "NA", "None", "text", "masked", "pairs"])
def test_gaps_and_order(form):
    index = pd.date_range("2020-01-01", periods=6, freq="MS")
    counts = [16000, 15800, None, 18100, 19600, 20000]
    edges = np.array([0, 31, 60, 91, 121, 152, 182])
    spans, kept, shuffle = (
        np.column_stack([edges[:-1], edges[1:]]),
        [0, 1, 3, 4, 5],
        [4, 0, 5, 2, 3, 1],
    )
    numbers = np.array(counts, dtype=float)
    data, options = {
        "absent": (dated(index, numbers).iloc[shuffle].dropna(), {}),
        "nan": (dated(index, numbers.astype("float32")).iloc[shuffle], {}),
        "NA": (dated(index, pd.array(counts, dtype="Int64")).iloc[shuffle], {}),
        "None": (counts, {"edges": pd.date_range("2020-01-01", periods=7, freq="MS")}),
        "text": (dated(index, [c and str(c) for c in counts]), {}),
        "masked": (np.ma.masked_equal([c or -1 for c in counts], -1), {"edges": edges}),
        "pairs": (numbers[shuffle], {"edges": spans[shuffle]}),
    }[form]
    wanted = stats.poisson.logpmf(numbers[kept], expected(spans[kept])).sum()
    assert likelihood(data, **options)([500]) == pytest.approx(wanted, abs=1e-7)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (dated(WEDNESDAYS[[0, 1, 2, 1]]), {"dated": "end"}, r"row 3 \(2020-01-15\) repeats row 1"),
        (dated(WEDNESDAYS, [1, 2, -3, 4]), {"dated": "end"}, r"row 2 \(2020-01-22\): -3 is a neg"),
        (dated(WEDNESDAYS, ["1", "<5", "3", "4"]), {"dated": "end"}, r"row 1 .*'<5' is not a n"),
        (dated(WEDNESDAYS, [1, 2.5, 3, 4]), {"dated": "end"}, "row 1 .* not a whole number"),
        (dated(WEDNESDAYS, [1, np.inf, 3, 4]), {"dated": "end"}, "row 1 .* not finite"),
        (dated(WEDNESDAYS, np.nan), {"dated": "end"}, "all are missing"),
        (dated(WEDNESDAYS), {}, "say which days the count dated 2020-01-08 covers"),
        (dated(WEDNESDAYS), {"dated": "end", "period": 14}, "row 1 .* overlaps row 0"),
        (dated(WEDNESDAYS), {"dated": "end", "origin": None}, "origin="),
        (dated(WEDNESDAYS), {"dated": "end", "origin": "01/02/2020"}, "one way only"),
        (dated(WEDNESDAYS), {"dated": "end", "t0": None}, "begin at t = 1, not at 0"),
        (dated(WEDNESDAYS), {"dated": "end", "t0": 2}, "before the run starts"),
        (dated(WEDNESDAYS), {"dated": "end", "time_unit": "weeks"}, "counts time in days"),
        (dated(WEDNESDAYS[::2]), {"dated": "end"}, "how long each count's period is"),
        (dated(WEDNESDAYS[:1]), {"dated": "end"}, "how long each count's period is"),
        (dated(days("2020-07-01", "2021-07-01")), {}, "say which days"),
        (dated(WEDNESDAYS.insert(1, pd.NaT)), {}, "row 1: the date is missing"),
        (dated(["2020-01-02", "03/01/2020"]), {}, "row 1: '03/01/2020'"),
        (dated(WEDNESDAYS.tz_localize("Asia/Seoul").tz_convert("UTC")), {}, "time of day"),
        (dated(WEDNESDAYS.to_period("W")), {"dated": "end"}, "indexed by periods"),
        ("cases.csv", {}, "read_csv"),
        (pd.Series([1, 2]), {}, "give edges="),
        ([1, 2], {"times": [1, 2]}, "give edges="),
        ([1, 2], {"edges": [0, 7]}, "there are 1 intervals"),
        ([1, 2], {"edges": [0, 7, 7]}, "row 1 .* does not go forward"),
        ([1, 2], {"times": [3, 3], "state": "N"}, r"row 1 \(t = 3\) repeats"),
        (dated(WEDNESDAYS.to_period("W")), {"state": "N"}, "an instant is needed"),
        (pd.DataFrame({"a": 1, "b": [1, "x", 1, 1]}, WEDNESDAYS), {"dated": "end"}, "group 'b'"),
    ],
)
def test_bad_or_ambiguous_data_are_refused(data, options, message):
    with pytest.raises(pm.InputError, match=message):
        likelihood(data, **options)


def test_dates_need_the_unit_of_time():
    class Unitless(Arrivals):
        time_unit = ""

    data = dated(WEDNESDAYS.to_period("W-SAT"))
    with pytest.raises(pm.InputError, match="time_unit="):
        likelihood(data, Unitless())
    assert_allclose(likelihood(data, Unitless(), time_unit="weeks").predict([3]), 3)


def test_a_state_is_read_at_instants():
    def level(data, **options):
        return likelihood(data, Arrivals(), state="N", t0=0, **options).predict([1])

    assert_allclose(level(dated(WEDNESDAYS + pd.Timedelta(hours=6))), [7.25, 14.25, 21.25, 28.25])
    months = pd.period_range("2020-01", periods=2, freq="M")
    assert_allclose(level(dated(months), dated="middle"), [15.5, 45.5])


def test_prediction_reads_dates_as_the_data_were_and_keeps_their_order():
    known = likelihood(dated(WEDNESDAYS), dated="middle")
    assert_allclose(
        known.predict([500], ["2020-03-04", "2020-01-08"]), expected([(60, 67), (4, 11)])
    )
    assert_allclose(known.predict([500], [pd.Period("2020-02")]), expected(MONTHS[1:2]))
    assert_allclose(known.predict([500], ["2020-02-01"], period="month"), expected(MONTHS[1:2]))
    assert_allclose(known.predict([500], edges=[0, 31, 60]), expected(MONTHS[:2]))
    with pytest.raises(pm.InputError, match=r"\.index"):
        known.predict([500], dated(WEDNESDAYS))


def test_model_time():
    assert pm.model_time("2020-03-01", ORIGIN) == 60
    assert pm.model_time(datetime.date(2019, 12, 18), ORIGIN, time_unit="weeks") == -2
    assert_allclose(pm.model_time(WEDNESDAYS.to_series()[::-1], ORIGIN), [28, 21, 14, 7])
    assert_allclose(pm.model_time(np.array(["2020-02"], "datetime64[M]"), ORIGIN), [31])
    months = pd.period_range("2020-01", periods=2, freq="M")
    assert_allclose(pm.model_time(months, ORIGIN, at="end"), [31, 60])
    for dates in (months, [20200101], "1/2/2020"):
        with pytest.raises(pm.InputError):
            pm.model_time(dates, ORIGIN)


def test_edges_do_not_take_dated_rows_out_of_order():
    counts = dated(WEDNESDAYS, [1, 2, 3, 4])
    likelihood(counts, edges=range(5))
    with pytest.raises(pm.InputError, match=r"row 1 \(2020-01-22.*sort_index"):
        likelihood(counts[::-1], edges=range(5))


@pytest.mark.parametrize("period", [None, 7])
def test_monthly_dates_are_not_predicted_as_the_datas_weeks(period):
    weekly = likelihood(dated(WEDNESDAYS), dated="start", period=period)
    months = pd.date_range(ORIGIN, periods=4, freq="MS")
    with pytest.raises(pm.InputError, match="a month apart, but each of the fit's counts covers"):
        weekly.predict([500], months)
    assert_allclose(weekly.predict([500], months, period="month"), expected(MONTHS))
    assert_allclose(weekly.predict([500], WEDNESDAYS), expected(weeks_from(7)))


@pytest.mark.parametrize("day", [27, 28, 29, 30, 31])
@pytest.mark.parametrize("months", [1, 3])
def test_months_dated_near_their_end_leave_no_day_out(day, months):
    periods = pd.period_range("2019-11", "2021-11", freq="M")[::months]
    dates = [datetime.date(p.year, p.month, min(day, p.days_in_month)) for p in periods]
    t = np.array([(date - datetime.date(2020, 1, 1)).days for date in dates])
    spans = np.column_stack([t[:-1], t[1:]])
    ended = likelihood(dated(dates[1:]), dated="end")
    assert_allclose(ended.predict([500]), expected(spans + 1))
    assert_allclose(likelihood(dated(dates[:-1]), dated="start").predict([500]), expected(spans))
    february = 15 // months
    assert_allclose(ended.predict([500], [dates[february]]), expected(spans + 1)[february - 1])


def misread(dates):
    """As pandas reads dates that were written day first."""
    return pd.to_datetime(list(dates.strftime("%d/%m/%Y")), format="mixed")


@pytest.mark.parametrize(
    ("dates", "apart"),
    [
        (pd.date_range("2020-01-01", periods=12, freq="MS"), "month"),
        (pd.date_range("2020-11-01", periods=30, freq="MS").delete(4), "month"),
        (pd.date_range("2020-01-01", periods=9, freq="MS") + pd.Timedelta(days=4), "month"),
        (pd.date_range("2020-01-01", periods=8, freq="QS"), "quarter"),
        (pd.date_range("2020-01-01", periods=52, freq="7D"), "week"),
        (pd.date_range("2020-01-01", periods=366), "day"),
    ],
)
def test_dates_with_day_and_month_exchanged(dates, apart):
    message = f"exchanged they are a {apart} apart.*dayfirst=True"
    with pytest.warns(pm.ModelWarning, match=message):
        pm.model_time(misread(dates), ORIGIN)
    with pytest.warns(pm.ModelWarning, match=message):
        likelihood(dated(misread(dates)), state="N")
    for right in (dates, dates[::-1], np.random.default_rng(0).permutation(dates)):
        pm.model_time(list(right), ORIGIN)


def test_a_fit_keeps_its_warning_of_months_read_as_days():
    months = pd.date_range(ORIGIN, periods=12, freq="MS")
    data = dated(misread(months), 5 * months.days_in_month)
    options = {"origin": ORIGIN, "dt": 1, "errors": "poisson", "starts": 1}
    with pytest.warns(pm.ModelWarning, match="2020-01-02 would be 2020-02-01") as caught:
        result = pm.fit(Arrivals(), data, {"N": 0}, "rate", **options)
    assert result.warnings == tuple(str(warning.message) for warning in caught)
    with pytest.warns(pm.ModelWarning, match="edges: the dates all fall on days 1 to 12"):
        likelihood([1] * 11, edges=data.index)
    likelihood(data, period="day")
    likelihood(data.to_period("D"))
    likelihood(dated(pd.date_range(ORIGIN, periods=12)))


@pytest.mark.parametrize(
    ("dates", "choice", "middle"),
    [
        (pd.date_range(ORIGIN, periods=3, freq="MS"), 0, 15.5),
        (days("2020-01-31", "2020-02-29"), 0, 15.5),
        (pd.date_range(ORIGIN, periods=3, freq="QS"), 0, 45.5),
        (days("2020-01-01", "2021-01-01"), 0, 183),
        (pd.date_range(ORIGIN, periods=3), 0, 0.5),
        (WEDNESDAYS, 0, 10.5),
        (WEDNESDAYS, 1, 4.5),
    ],
)
def test_the_advice_on_making_periods_gives_the_true_middles(dates, choice, middle):
    with pytest.raises(pm.InputError, match="to_period") as caught:
        pm.model_time(dates, ORIGIN, at="middle")
    advised = re.findall(r"'([A-Z-]+)'", str(caught.value))[choice]
    assert pm.model_time(dates.to_period(advised), ORIGIN, at="middle")[0] == middle


@pytest.mark.parametrize("form", ["polars", "arrow", "chunked", "pandas on arrow"])
@pytest.mark.parametrize("zone", ["Asia/Seoul", "America/New_York"])
def test_columnar_dates_keep_their_local_clock(form, zone):
    pa = pytest.importorskip("pyarrow")
    local = pd.date_range(ORIGIN, periods=5, freq="MS", tz=zone)
    column = pa.array(local)
    pairs = pa.table({"start": column[:-1], "end": column[1:]})
    if form == "polars":
        column, pairs = map(pytest.importorskip("polars").from_arrow, (column, pairs))
    elif form == "chunked":
        column = pa.chunked_array([column[:2], column[2:]])
    elif form == "pandas on arrow":
        column = pd.Series(column, dtype=pd.ArrowDtype(column.type))
        pairs = pairs.to_pandas(types_mapper=pd.ArrowDtype)
    for origin in (ORIGIN, column[0], local[0].tz_convert("UTC")):
        assert_allclose(pm.model_time(column, origin), [0, 31, 60, 91, 121])
    assert pm.model_time(column[1], ORIGIN) == 31
    for timing in ({"times": column[:4]}, {"edges": column}, {"edges": pairs}):
        assert_allclose(likelihood([1] * 4, **timing).predict([500]), expected(MONTHS))
    with pytest.raises(pm.InputError, match="holds dates"):
        pm.forcing.Table(column, range(5))


def test_xarray_dates_keep_their_local_clock():
    xr = pytest.importorskip("xarray")
    dates = xr.DataArray([1, 2, 3], {"t": pd.date_range(ORIGIN, periods=3, tz="Asia/Seoul")}).t
    if getattr(dates.to_index(), "tz", None) is None:
        pytest.skip("this xarray drops time zones")
    assert_allclose(pm.model_time(dates, ORIGIN), [0, 1, 2])
