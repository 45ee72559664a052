"""`compare` on the caller's own series."""

import numpy as np
import pandas as pd
import pytest
from models import close

import robustkf as rk

MODEL = rk.structural(0.1)
Y = rk.simulate(MODEL, 400, seed=0, additive=rk.Contamination(0.05, 0, 900)).observations[:, 0]


@pytest.mark.parametrize("fit", [True, False])
def test_the_scores_are_those_of_the_one_step_errors(fit):
    table, sizes = rk.compare(MODEL, [rk.Mixture(), rk.Kalman()], y=Y, fit=fit), {}
    for method in (rk.Kalman(), rk.Mixture()):
        model = rk.fit(MODEL, Y, method).model if fit else MODEL
        found = rk.filter(model, Y, method, keep=("innovation", "innovation_cov", "outlier"))
        errors, row = abs(found.innovation[20:, 0]), table["data", type(method).__name__]
        sizes[row.method] = errors.mean()
        close([row.mae, row.rmse], [errors.mean(), (errors**2).mean() ** 0.5], 1e-6)
        close(row.relative_mae, errors.mean() / sizes["Kalman"], 1e-6)
        close(row.coverage, np.mean(errors < 1.96 * found.innovation_cov[20:, 0, 0] ** 0.5))
        close(row.flagged, found.outlier[20:].mean())
    assert repr(table).split()[:4] == ["scenario", "method", "mae", "relative_mae"]


def test_each_series_of_a_batch_counts_alike():
    other = np.where(np.arange(400) % 9, np.sin(np.arange(400) / 9) + Y / 50, np.nan)
    alone = [rk.compare(MODEL, rk.Mixture(), y=y).rows[0].relative_mae for y in (Y, other)]
    both = rk.compare(MODEL, rk.Mixture(), y=np.stack([Y, 1e6 * other])[..., None])
    close(both.rows[0].relative_mae, np.mean(alone), 1e-4)


def test_the_series_may_come_second_as_in_the_other_calls():
    assert len(rk.compare(MODEL, pd.Series(Y), fit=False).rows) == 11


@pytest.mark.parametrize("options", [{"smooth": True}, {"scenarios": "wild"}, {"burn": 400}])
def test_what_cannot_apply_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rk.compare(MODEL, rk.Kalman(), y=Y, **options)
