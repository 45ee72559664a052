"""A misspelt mode, array or word is an error, in Python and in the core."""

import numpy as np
import pytest
from models import BASE

import robustkf as rk
from robustkf._engine import builds
from robustkf._engine.modes import DEFAULT_MODES, OPTIONAL_ARRAYS, OPTIONAL_KERNELS, Modes
from robustkf._engine.run import run
from robustkf._inputs.data import Data
from robustkf._methods import plan_for

Y = np.ones((1, 3, 1))
CURVED = rk.NonlinearModel(lambda x: np.sin(x), lambda x: x, 1, 1, initial_mean=[0], initial_cov=1)


def estimate(inputs):
    return builds.core.run(builds.one_lane()["engine.estimate"], inputs, {}, 0, 1, None)


def inputs_of(model, method, adapt=None, **modes):
    return plan_for(model, method, 3, adapt).changed(**modes).inputs(builds.one_lane(), Y)


def test_every_mode_has_a_default():
    assert DEFAULT_MODES.keys() == Modes.__annotations__.keys()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plan: plan.changed(smothing=True), "no mode 'smothing'.*smoothing"),
        (lambda plan: plan.changed(patience=3), "no mode 'patience'"),
        (lambda plan: plan.changed({"extras": Y}), "no array 'extras'.*extra"),
        (lambda plan: plan.changed({"prior.means": Y}), "no array 'prior.means'"),
        (lambda plan: plan.tuned(patiense=3), "no setting 'patiense'.*patience"),
        (lambda plan: run(plan, Data(Y, True, False), ["means"]), "no field 'means'.*mean"),
    ],
)
def test_a_plan_refuses_unknown_names(call, message):
    with pytest.raises(TypeError, match=message):
        call(plan_for(BASE, rk.Mixture(), 3))


def test_the_core_has_no_defaults():
    """So a name that is misspelt on either side is missed. Some are read only in some runs."""
    runs = [
        inputs_of(CURVED, rk.Mixture()),
        inputs_of(CURVED, rk.Kalman(), smoothing=True),
        inputs_of(BASE, rk.RIC(calibration="step"), smoothing=True),
    ]
    assert not any(estimate(inputs) for inputs in runs)
    for name in {*DEFAULT_MODES, *OPTIONAL_ARRAYS, *OPTIONAL_KERNELS} - {"added_steps"}:
        with pytest.raises(ValueError, match=f"its {name} does not fit"):
            for inputs in runs:
                estimate({key: value for key, value in inputs.items() if key != name})


@pytest.mark.parametrize(
    "change", [{"smoothing": "yes"}, {"tolerant": 2}, {"origin": None}, {"extra": 1.0}, {"y": None}]
)
def test_the_core_refuses_a_value_of_another_kind(change):
    with pytest.raises(ValueError, match=f"its {min(change)} does not fit"):
        estimate(inputs_of(BASE, rk.Kalman()) | change)


@pytest.mark.parametrize("word", ["", "join", "joints", "joint observation"])
@pytest.mark.parametrize(
    ("name", "model", "method", "adapt"),
    [
        ("clip", BASE, rk.RIC(calibration="step"), None),
        ("norm", BASE, rk.RIC(calibration="step"), None),
        ("covariance", BASE, rk.ACM(), None),
        ("linearize", CURVED, rk.Kalman(), None),
        ("noise.estimator", BASE, rk.Kalman(), rk.AdaptiveNoise()),
    ],
)
def test_the_core_refuses_unknown_words(name, model, method, adapt, word):
    with pytest.raises(ValueError, match=f"its {name} does not fit"):
        estimate(inputs_of(model, method, adapt) | {name: word})
