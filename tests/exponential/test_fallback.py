"""Zeros, frozen sensors and coarse rounding leave exponential smoothing some noise."""

import numpy as np
import pytest
from models import close
from repeating import SERIES, assert_keeps_the_level_and_a_width, sales_around_noise, sparse_sales

import robustkf as rk

FORECASTERS = {
    "simple": lambda y: rk.exponential.simple(y).predict(1),
    "holt": lambda y: rk.exponential.holt(y).predict(1),
    "holt_winters": lambda y: rk.exponential.holt_winters(y, 7).predict(7),
}


@pytest.mark.filterwarnings("ignore::robustkf.DataWarning")
@pytest.mark.parametrize("forecaster", FORECASTERS)
@pytest.mark.parametrize("name", SERIES)
def test_the_forecast_keeps_the_level_and_a_width(forecaster, name):
    assert_keeps_the_level_and_a_width(FORECASTERS[forecaster](SERIES[name]), SERIES[name])


def test_falling_back_is_said_once_and_by_series():
    with pytest.warns(rk.DataWarning, match="2 of 3 series") as said:
        status = rk.exponential.simple(sales_around_noise()).status
    assert len(said) == 1 and said[0].filename == __file__
    assert list(status == "fell back") == [True, False, True]


def test_it_falls_back_on_the_classical_method():
    with pytest.warns(rk.DataWarning):
        found = rk.exponential.simple(sparse_sales())
    classical = rk.exponential.simple(sparse_sales(), psi=None)
    close(found.level, classical.level)
    assert found.forgetting == classical.forgetting and classical.status == "ok"


@pytest.mark.filterwarnings("ignore::robustkf.DataWarning")
@pytest.mark.parametrize("sales", [2, 3, 4])
def test_a_few_sales_in_a_short_series_give_a_width(sales):
    y = np.zeros(24)
    y[[2, 7, 13, 18][:sales]] = 4
    assert rk.exponential.simple(y).forecast_interval(1)[1] > 0.5
