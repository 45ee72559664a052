"""The models of the benchmarks and the tests.

pair and ar2 are Ruckdeschel's examples, and ar1 is Franěk's.
"""

import numpy as np

import robustkf as rk


def _model(F, H, Q, R, **prior):
    return rk.Model(F, H, Q, R, **{"initial_cov": 1, **prior})


_seasonal = rk.structural(0.1, 0.01, 0.05, 12)
MODELS = {
    "level": _model(1, 1, 1, 1),
    "slow": _model(1, 1, 0.01, 1),
    "ar1": _model(0.65, 1, 1, 2),
    "trend": _model([[1, 1], [0, 1]], [1, 0], np.diag([0.1, 0.01]), 1),
    "track": _model(np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(2, 4), 0.1, 10),
    "seasonal": _model(_seasonal.transition, _seasonal.observation, _seasonal.transition_cov, 1),
    "pair": _model(
        [[1, 1], [0, 0]],
        [[0.3, 1], [-0.3, 1]],
        np.diag([0, 9]),
        9,
        initial_mean=[20, 0],
        initial_cov=0,
    ),
    "ar2": _model([[0.5, -0.3], [1, 0]], [1, 0], np.diag([1, 0]), 4, initial_cov=0),
}
