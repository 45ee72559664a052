"""Uneven times on the command line, and the model that takes a step's length."""

import numpy as np
import pandas as pd
import pytest
from models import close

import robustkf as rk
from robustkf._cli import uneven
from robustkf._model.stretching import stretched

RNG = np.random.default_rng(0)
SECONDS = (RNG.exponential(600, 200) + 1).cumsum().round()
TIMES = pd.Timestamp("2024-05-01") + pd.to_timedelta(SECONDS, "s")
NOISE = 0.1 * RNG.standard_normal(200)


def test_stretching_follows_the_continuous_process():
    lengths = np.array([0, 0.3, 1, 2.5, 40])
    own = stretched(rk.Model(0.8, 1, 2, 1, transition_offset=3), lengths)
    close(own.transition[:, 0, 0], 0.8**lengths, 1e-6)
    close(own.transition_cov[:, 0, 0], 2 * (1 - 0.64**lengths) / (1 - 0.64), 1e-5)
    close(own.transition_offset[:, 0], 3 * (1 - 0.8**lengths) / 0.2, 1e-5)
    own, expected = (
        stretched(rk.structural(0.0, 0.5), lengths),
        rk.kinematic(dt=lengths, process=0.5),
    )
    close(own.transition, expected.transition, 1e-6)
    close(own.transition_cov, expected.transition_cov, 1e-4)
    assert stretched(rk.structural(1, None, 1, 4), lengths) is None


@pytest.mark.parametrize(
    "truth", [0.01 * SECONDS, 10 * np.sin(SECONDS * 2 * np.pi / 86400), 20 + 0 * SECONDS]
)
def test_the_times_are_used_as_they_are(cli, truth):
    y = truth + NOISE
    y[80], y[120] = y[80] + 3, np.nan
    text = pd.DataFrame({"time": TIMES, "v": y}).to_csv(index=False)
    found = cli(text, "clean", "--plot", "a.png")
    assert list(pd.to_datetime(found["time"])) == list(TIMES) and "uneven" in cli.said
    assert list(np.flatnonzero(found["v_outlier"])) == [80] and found["v_filled"][120]
    assert np.abs(found["v"] - truth).max() < 0.4
    cli(text, "fit", "-o", "m.json")
    for using in ([], ["--model", "m.json"]):
        assert np.abs(cli(text, "smooth", *using)["v_signal"] - truth).max() < 0.3
        ahead = cli(text, "forecast", "--steps", "1", "--plot", "b.png", *using)
        later = (pd.Timestamp(ahead["time"][0]) - TIMES[-1]).total_seconds()
        slope = (truth[-1] - truth[-2]) / (SECONDS[-1] - SECONDS[-2])
        assert abs(ahead["v"][0] - truth[-1] - slope * later) < 0.4


def test_a_stray_row_does_not_cost_the_season(cli):
    hours = np.sort(np.r_[np.delete(np.arange(240.0), [30, 100, 101]), 50.3])
    y = 10 + 20 * (hours % 24 == 7) + 0.3 * RNG.standard_normal(len(hours))
    y[150] += 8
    times = pd.Timestamp("2024-05-01") + pd.to_timedelta(hours, "h")
    found = cli(pd.DataFrame({"time": times, "v": y}).to_csv(index=False))
    assert len(found) == len(y) and list(np.flatnonzero(found["v_outlier"])) == [150]


def test_blocks_agree_with_one_run(cli, monkeypatch):
    rk.structural(0.01, noise=0.01).save("m.json")
    text = pd.DataFrame({"time": TIMES, "v": NOISE}).to_csv(index=False)
    options = ("smooth", "--model", "m.json", "--method", "kalman")
    whole = cli(text, *options)["v_signal"]
    lengths = np.diff(SECONDS, prepend=0) / 60 / float(cli.said.split("typically ")[1].split()[0])
    close(
        whole,
        rk.smooth(rk.kinematic(1, 0, lengths, 0.01, 0.01), NOISE, rk.Kalman()).signal[:, 0],
        1e-5,
    )
    monkeypatch.setattr(uneven, "_BLOCK", 50)
    monkeypatch.setattr(uneven, "_OVERLAP", 30)
    close(cli(text, *options)["v_signal"], whole)
    rk.structural(1, None, 1, 4).save("m.json")
    assert "--time none" in cli(text, *options)
