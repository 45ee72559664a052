"""Zeros, frozen sensors and coarse rounding leave every robust estimate some noise."""

import warnings

import numpy as np
import pytest
from models import close

import robustkf as rk
from robustkf._cli import main


def made():
    rng = np.random.default_rng(0)
    noisy = 20 + rng.normal(size=300)
    return {
        "launch": np.r_[np.zeros(50), rng.poisson(20, 100)],
        "late launch": np.r_[np.zeros(500), rng.poisson(20, 60)],
        **{f"sales on {p}": (rng.random(300) < p) * (1 + rng.poisson(5, 300)) for p in (0.3, 0.15)},
        "frozen at first": np.r_[np.full(200, 20), noisy[:100]],
        "frozen between": np.r_[noisy[:50], np.full(200, 20), noisy[50:100]],
        "frozen at last": np.r_[noisy[:100], np.full(400, 20)],
        "rounded": np.round(20 + 0.3 * (noisy - 20)),
    }


SERIES = made()
ESTIMATORS = {
    "fit": lambda y: rk.forecast(rk.fit(rk.structural(), y).model, y, 1),
    "fit with a slope": lambda y: rk.forecast(rk.fit(rk.structural(1, 1), y).model, y, 1),
    "Huber": lambda y: rk.forecast(rk.fit(rk.structural(), y, rk.Huber()).model, y, 1, rk.Kalman()),
    "simple": lambda y: rk.exponential.simple(y).predict(1),
    "holt": lambda y: rk.exponential.holt(y).predict(1),
    "holt_winters": lambda y: rk.exponential.holt_winters(y, 7).predict(7),
}


@pytest.mark.filterwarnings("ignore::robustkf.DataWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", SERIES)
def test_the_forecast_keeps_the_level_and_a_width(estimator, name):
    y = SERIES[name]
    ahead, spread = ESTIMATORS[estimator](y), np.diff(y).std() / 2**0.5
    assert abs(ahead.mean.mean() - y[-50:].mean()) < max(0.5 * y[-50:].mean(), 0.5)
    assert 0.4 * spread < ahead.variance.mean() ** 0.5 < 5 * spread


def sparse_sales(seed=0):
    rng = np.random.default_rng(seed)
    return (rng.random(300) < 0.08) * (3.0 + rng.poisson(5, 300))


@pytest.mark.parametrize("call", [lambda y: rk.fit(rk.structural(), y), rk.exponential.simple])
def test_falling_back_is_said_once_and_by_series(call):
    y = np.stack([sparse_sales(0), np.random.default_rng(0).normal(size=300), sparse_sales(1)])
    with pytest.warns(rk.DataWarning, match="2 of 3 series") as said:
        status = call(y[..., None]).status
    assert len(said) == 1 and said[0].filename == __file__
    assert list(status == "fell back") == [True, False, True]


def test_exponential_falls_back_on_the_classical_method():
    with pytest.warns(rk.DataWarning):
        found = rk.exponential.simple(sparse_sales())
    classical = rk.exponential.simple(sparse_sales(), psi=None)
    close(found.level, classical.level)
    assert found.forgetting == classical.forgetting and classical.status == "ok"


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


def test_the_command_line_passes_it_on(tmp_path, capsys):
    (tmp_path / "sales.csv").write_text("sales\n" + "\n".join(map(str, sparse_sales())))
    assert main(["fit", str(tmp_path / "sales.csv"), "-o", "-", "-q"]) == 0
    assert capsys.readouterr().err.count("robustkf: warning: The robust fit") == 1


def test_one_sensor_of_several_does_not_collapse():
    y, eye = np.c_[sparse_sales(), np.random.default_rng(0).normal(size=300)], np.eye(2)
    with pytest.warns(rk.DataWarning):
        R = rk.fit(rk.Model(eye, eye, eye, eye), y).model.observation_cov
    np.testing.assert_allclose(R.diagonal(), y.var(0), 0.2)


@pytest.mark.filterwarnings("ignore::robustkf.DataWarning")
@pytest.mark.parametrize("sales", [2, 3, 4])
def test_a_few_sales_in_a_short_series_give_a_width(sales):
    y = np.zeros(24)
    y[[2, 7, 13, 18][:sales]] = 4
    assert rk.exponential.simple(y).forecast_interval(1)[1] > 0.5


@pytest.mark.parametrize("spike", [13, 18, 36])
def test_four_years_with_a_spike_and_a_shift(spike):
    t = np.arange(48)
    y = 5 * np.sin(t * np.pi / 6) + 30 * (t >= 24) + 60 * (t == spike)
    y = y + np.random.default_rng(0).normal(size=(10, 48))
    found = rk.fit(rk.structural(1, None, 1, 12), y[..., None])
    assert (found.status == "converged").all() and found.model.observation_cov.max() < 2
