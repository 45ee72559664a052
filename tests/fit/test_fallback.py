"""Zeros, frozen sensors and coarse rounding leave a robust fit some noise."""

import warnings

import numpy as np
import pytest
from models import close
from repeating import SERIES, assert_keeps_the_level_and_a_width, sales_around_noise, sparse_sales

import robustkf as rk

FORECASTERS = {
    "level": lambda y: rk.forecast(rk.fit(rk.structural(), y).model, y, 1),
    "slope": lambda y: rk.forecast(rk.fit(rk.structural(1, 1), y).model, y, 1),
    "Huber": lambda y: rk.forecast(rk.fit(rk.structural(), y, rk.Huber()).model, y, 1, rk.Kalman()),
}


@pytest.mark.filterwarnings("ignore::robustkf.DataWarning")
@pytest.mark.parametrize("forecaster", FORECASTERS)
@pytest.mark.parametrize("name", SERIES)
def test_the_forecast_keeps_the_level_and_a_width(forecaster, name):
    assert_keeps_the_level_and_a_width(FORECASTERS[forecaster](SERIES[name]), SERIES[name])


def test_falling_back_is_said_once_and_by_series():
    with pytest.warns(rk.DataWarning, match="2 of 3 series") as said:
        status = rk.fit(rk.structural(), sales_around_noise()).status
    assert len(said) == 1 and said[0].filename == __file__
    assert list(status == "fell back") == [True, False, True]


def test_a_fit_falls_back_on_the_classical_one():
    steps = np.repeat(np.random.default_rng(0).normal(0, 5, 20), 15)  # all its changes are jumps
    with pytest.warns(rk.DataWarning, match="fell back"):
        found = rk.fit(rk.structural(), steps)
    classical = rk.fit(rk.structural(), steps, rk.Kalman())
    close(found.model.transition_cov, classical.model.transition_cov, 1e-3)


@pytest.mark.parametrize("steps", [40, 150, 1000])
@pytest.mark.parametrize("patch", [1, 4])
def test_ordinary_dirty_data_seldom_fall_back(steps, patch):
    model, rng = rk.structural(0.3), np.random.default_rng(0)
    y = rk.simulate(model, steps, 100, 0).observations
    for start in range(10, steps - patch, 25 * patch):
        y[:, start : start + patch] += rng.choice([-1, 1], (100, 1, 1)) * 10 ** rng.uniform(1, 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rk.DataWarning)
        assert (rk.fit(model, y).status == "fell back").sum() <= 2


def test_one_sensor_of_several_does_not_collapse():
    y, eye = np.c_[sparse_sales(), np.random.default_rng(0).normal(size=300)], np.eye(2)
    with pytest.warns(rk.DataWarning):
        R = rk.fit(rk.Model(eye, eye, eye, eye), y).model.observation_cov
    np.testing.assert_allclose(R.diagonal(), y.var(0), 0.2)
