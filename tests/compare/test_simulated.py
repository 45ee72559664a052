"""The comparison of methods on simulated scenarios."""

import numpy as np
import pytest
from models import MODELS

import robustkf as rk

K = rk.Kalman()


def test_compare():
    methods = [K, rk.Gate(), rk.Huber(0.01)]
    table = rk.compare(
        MODELS["slow"],
        methods,
        {"a": "clean", "b": rk.Contamination(0.1, 30), "c": "shift"},
        series=20,
    )
    assert table["a", "Kalman"].relative_rmse == 1 and table["b", "Kalman"].relative_rmse > 5
    assert table["b", "Gate"].recall == 1 and table["b", "Gate"].precision > 0.98
    assert 20 < table["c", "Kalman"].recovery < 26 and table["c", "Gate"].recovery == np.inf
    assert len(str(table).splitlines()) == 10 and "Huber(alpha=0.01)" in str(table)
    with pytest.raises(ValueError, match="spikes"):
        rk.compare(MODELS["slow"], scenarios=["peaks"])
