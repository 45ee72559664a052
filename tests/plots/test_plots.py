"""The plots draw what they say."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from models import MODELS, close

import robustkf as rk

matplotlib.use("Agg")
YEARS, FLOW = rk.nile()
FLOW[30] = 1e6
MODEL = rk.structural(1469.0, noise=15099.0)


@pytest.fixture(autouse=True)
def closed():
    yield
    matplotlib.pyplot.close("all")


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


@pytest.mark.parametrize("call", [lambda y: rk.smooth(MODEL, y), rk.clean, rk.exponential.simple])
@pytest.mark.parametrize("form", ["array", "batch", "series", "frame"])
def test_data_estimate_and_flags(call, form):
    series = pd.Series(FLOW, YEARS)
    y = {
        "array": FLOW,
        "batch": np.stack([FLOW[::-1], FLOW])[..., None],
        "series": series,
        "frame": pd.concat([series * 0, series], axis=1),
    }[form]
    ax = call(y).plot(int(form in ("batch", "frame")))
    drawn = lines(ax)
    assert drawn["flagged"][0, 0] == (1901 if form in ("series", "frame") else 30)
    assert len(drawn["data"]) == 99 and len(drawn["estimate"]) == 100 and ax.get_ylim()[1] < 3000


def test_forecast_components_sensitivity_and_corrections():
    ahead = rk.forecast(MODEL, pd.Series(FLOW, YEARS), 5)
    close(lines(ahead.plot())["forecast"], np.column_stack([np.arange(1971, 1976), ahead.mean]))
    axes = rk.smooth(rk.structural(1, 1, 1, 4), FLOW).plot_components()
    assert [ax.get_ylabel() for ax in axes] == ["level", "slope", "season"]
    assert lines(rk.sensitivity(MODEL, 10, 20).plot())["filter"][10, 1] == 1
    curves = lines(rk.plot_corrections(MODELS["level"], [rk.Kalman(), rk.Huber()]))
    close(
        [curves["Kalman"][-1, 1], curves["Huber"][-1, 1]], 0.618034 * np.array([8, 1.959964]), 1e-5
    )
    with pytest.raises(ValueError, match="series must be at most 0"):
        ahead.plot(series=1)


@pytest.mark.parametrize("steps", [200, 100_000])
def test_a_cleaned_series_shows_all_that_was_done(steps):
    y = np.random.default_rng(0).standard_normal(steps) + 30 * (np.arange(steps) >= 150)
    y[50], y[80:90] = 1e6, np.nan
    ax = rk.clean(y - 15).plot()
    drawn = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
    assert drawn.keys() == {"data", "flagged", "estimate", "95% interval", "filled", "change"}
    assert list(drawn["filled"].get_xdata()) == list(range(80, 90)) and ax.get_ylim()[1] < 60
    assert len(drawn["95% interval"].get_paths()[0]) < 5000


def test_names_are_not_taken_for_mathematics():
    import pandas as pd

    index = pd.date_range("2024", periods=9, name="$ 5% $").astype("timestamp[us][pyarrow]")
    ax = rk.filter(rk.structural(), pd.Series(np.arange(9.0), index, name="US$ 50% of CA$")).plot()
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == "US$ 50% of CA$" and ax.lines[0].get_xdata().dtype.kind == "M"
