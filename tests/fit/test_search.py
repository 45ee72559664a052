"""The optimiser, on functions whose peaks are known and that have no filter in them."""

import numpy as np

from robustkf._fit.search import STATUSES, Space, Stopping, maximise


class NormalSamples:
    """The log-likelihood of each row of `values`, in its mean and its standard deviation."""

    def __init__(self, values):
        self.values = values

    def value(self, raw, problems):
        errors = (self.values[problems] - raw[:, :1]) / raw[:, 1:]
        return (-0.5 * errors**2 - np.log(np.abs(raw[:, 1:]))).sum(1)

    def gradient(self, raw, problems, step):
        errors = (self.values[problems] - raw[:, :1]) / raw[:, 1:]
        slopes = np.c_[errors.sum(1), (errors**2 - 1).sum(1)] / raw[:, 1:]
        return self.value(raw, problems), slopes


def searched(values, sizes, problems, max_iter=200):
    unit, terms = np.c_[sizes, sizes], np.full(len(values), values.shape[1])
    space = Space(unit, np.array([False, True]), np.ones(2), terms)
    return maximise(NormalSamples(values), space, unit, problems, Stopping(max_iter, 1e-12))


def test_each_problem_reaches_its_own_peak():
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-10, 10, 30)
    values = sizes[:, None] * rng.normal(3, 10 ** rng.uniform(-1, 1, (30, 1)), (30, 50))
    optimum = searched(values, sizes, np.arange(30))
    assert (STATUSES[optimum.status] == "converged").all()
    np.testing.assert_allclose(
        np.abs(optimum.raw), np.abs(np.c_[values.mean(1), values.std(1)]), 1e-5
    )


def test_each_problem_has_its_own_status():
    values = np.random.default_rng(0).normal(30, 5, (3, 50))
    values[1, 0] = np.inf
    with np.errstate(invalid="ignore"):
        optimum = searched(values, np.ones(3), np.arange(2), max_iter=2)
    assert list(STATUSES[optimum.status]) == ["max_iter", "overflow", "too few values"]
    assert list(optimum.iterations) == [2, 0, 0] and (optimum.raw[1:] == 1).all()
