"""Bad input gets an error that names it; odd input is read correctly."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from models import BASE, MODELS, close, dirty

import robustkf as rk
from robustkf._inputs.data import read_data

TREND = MODELS["trend"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": np.ones((2, 3))}, r"transition has shape \(2, 3\)"),
        ({"observation": np.ones((1, 3))}, r"observation has shape \(1, 3\)"),
        ({"transition_cov": [1, 2]}, "transition_cov has shape.*np.diag"),
        ({"transition_cov": [[1, 0.5], [0, 1]]}, "transition_cov must be symmetric"),
        ({"transition_cov": [[1e-20, 2e-10], [2e-10, 1]]}, "transition_cov must be positive semi"),
        ({"initial_cov": [[0, 1e-9], [1e-9, 1]]}, "initial_cov must be positive semi"),
        ({"observation_cov": -1}, r"observation_cov\[0, 0\] is -1"),
        ({"transition": [[1, np.nan], [0, 1]]}, r"transition\[0, 1\] is nan"),
        ({"initial_cov": np.inf}, '"diffuse"'),
        ({"initial_cov": "wide"}, "initial_cov"),
        ({"initial_time": 2}, "initial_time"),
        ({"initial_mean": [1, 2, 3]}, "initial_mean has shape"),
        ({"observation_offset": np.zeros(9)}, r"observation_offset has shape.*\(steps, 1\)"),
        (
            {"observation_cov": np.ones((4, 1, 1)), "transition": np.ones((5, 2, 2))},
            "4 steps.*is for 5",
        ),
        ({"transition": 1j}, "transition must hold real numbers"),
        ({"transition": np.broadcast_to(0.0, (10**5, 10**5))}, "between 1 and 2,000"),
        ({"state_names": ["a", "a"]}, "state_names"),
        ({"Q": 1}, "no 'Q'"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        TREND.replace(**changes)


def test_a_model_is_immutable_and_owns_its_arrays():
    F = np.eye(2)
    model = rk.Model(F, [1, 0], 1, 1)
    F[0, 0] = 5
    with pytest.raises(AttributeError, match="replace"):
        model.transition = F
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(model)).transition[0, 0] = 5
    assert model.transition[0, 0] == 1 and model.initial_cov == "diffuse"
    assert model == model.replace() != model.replace(initial_time=1)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.zeros((3, 5)), {}, r"y\[\.\.\., None\]"),
        (np.zeros((2, 3, 5, 1)), {}, "y has shape"),
        ([[1.0], [2.0, 3.0]], {}, "Pad shorter series"),
        (["1", "2"], {}, "real numbers"),
        ([1, 2, -np.inf, np.inf], {}, r"y\[2\] is -inf"),
        ([1.0], {"method": rk.RLS}, "parentheses"),
        ([1.0], {"method": rk.RLS(bound=[1, 2])}, "bound has 2 values"),
        ([1.0], {"keep": ("means",)}, "keep"),
        ([1.0], {"keep": "observation_var"}, "adapt"),
        ([1.0], {"threads": 0}, "threads"),
        ([1.0], {"adapt": "em"}, "adapt"),
        (
            [1.0],
            {"out": {"mean": np.zeros((2, 2))}},
            r"out\['mean'\] must be float64 of shape \(1, 2\)",
        ),
        ([1.0], {"out": {"mean": np.zeros((1, 2), np.float32)}}, "float32"),
        ([1.0], {"out": {"mean": np.broadcast_to(0.0, (1, 2))}}, "read-only"),
        ([1.0], {"out": {"mean": [[0.0, 0.0]]}}, "NumPy array"),
        ([1.0], {"out": {"state": np.zeros(1)}}, "state"),
        (np.broadcast_to(0.0, (10**6, 10**7, 1)), {}, "GiB"),
    ],
)
@pytest.mark.parametrize("call", [rk.filter, rk.smooth])
def test_bad_calls(call, y, options, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call(TREND, y, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rk.RLS(loss=0),
        lambda: rk.RLS(bound=-1),
        lambda: rk.RLS(protect="both"),
        lambda: rk.RIC(norm="l1"),
        lambda: rk.Huber(1),
        lambda: rk.StudentT(np.nan),
        lambda: rk.Mixture(0),
        lambda: rk.AdaptiveNoise("bank", window=10),
        lambda: rk.Contamination(2),
    ],
)
def test_bad_settings(make):
    with pytest.raises(ValueError, match="must|no meaning"):
        make()


@pytest.mark.parametrize("method", [rk.Kalman(), None])
@pytest.mark.parametrize("call", [rk.filter, rk.smooth, rk.loglik, rk.fit])
def test_the_first_infinite_value_is_named(build, call, method):
    y = np.zeros((40, 100, 1))
    y[21, 77], y[22, 3] = np.inf, -np.inf
    with pytest.raises(ValueError, match=r"y\[21, 77, 0\] is inf"):
        call(TREND, y, method)


@pytest.mark.parametrize("method", [rk.Kalman(), None])
@pytest.mark.parametrize("call", [rk.filter, rk.smooth])
def test_overflow_names_the_series_and_the_step(build, call, method):
    F = np.ones((11, 1, 1, 1))
    F[9] = 1e4
    with pytest.raises(rk.NumericalError, match="series 9 at step 39"):
        call(BASE.replace(transition=F), np.full((11, 60, 1), np.nan), method)


def test_the_model_and_the_data_must_agree():
    with pytest.raises(ValueError, match="3 steps.*have 4"):
        rk.filter(BASE.replace(transition=np.ones((4, 1, 1))), np.zeros(3))
    with pytest.raises(ValueError, match="3 series.*have 2"):
        rk.filter(BASE.replace(initial_mean=np.ones((2, 1))), np.zeros((3, 5, 1)))
    with pytest.raises(TypeError, match="pass it first"):
        rk.filter(np.zeros(3), BASE)


@pytest.mark.parametrize("method", [rk.RLS(), None])
@pytest.mark.parametrize("call", [rk.filter, rk.smooth])
@pytest.mark.parametrize("order", ["C", "F", "backward"])
def test_out_is_filled_and_nothing_around_it(build, call, method, order):
    y = dirty(TREND, 45, 11)
    expected = call(
        TREND, y, method, keep=("mean", "cov", "outlier", "loglik", "innovation", "p_value")
    )
    rooms, out = {}, {}
    for name in ("mean", "cov", "outlier", "loglik", "innovation", "p_value"):
        field = getattr(expected, name)
        rooms[name] = np.ones(np.add(field.shape, 2), field.dtype, "F" if order == "F" else "C")
        out[name] = rooms[name][
            (slice(-2, 0, -1) if order == "backward" else slice(1, -1),) * field.ndim
        ]
    result = call(TREND, y, method, out=out)
    for name, array in out.items():
        assert getattr(result, name) is array and (array == getattr(expected, name)).all()
        array[...] = 1
        assert (rooms[name] == 1).all()


def test_out_may_be_a_memory_map_but_not_the_input(tmp_path):
    y = dirty(BASE, 50, 3)
    out = np.lib.format.open_memmap(tmp_path / "mean.npy", "w+", float, (3, 50, 1))
    rk.filter(BASE, y, out={"mean": out})
    close(np.load(tmp_path / "mean.npy"), rk.filter(BASE, y).mean)
    with pytest.raises(ValueError, match="shares memory with y"):
        rk.filter(BASE, y, out={"mean": y})


def test_a_shared_covariance_is_a_read_only_view():
    y = dirty(TREND, 50, 9)
    y[:, 7] = np.nan
    cov = rk.filter(TREND, y, rk.RLS()).cov
    assert cov.strides[0] == 0 and not cov.flags.writeable
    y[8, 20] = np.nan
    own = rk.filter(TREND, y, rk.RLS()).cov
    close(own[:8], cov[:8])
    assert own[8, 20, 0, 0] > cov[8, 20, 0, 0]


def test_results_pickle_and_say_what_they_lack():
    result = pickle.loads(pickle.dumps(rk.filter(TREND, [1, 2, 3], keep="mean")))
    assert repr(result) == "Estimate(mean=<3 x 2>)" and result.cov is None
    with pytest.raises(ValueError, match="signal_var"):
        result.interval()


def weekly(skipped):
    y = pd.Series(np.sin(np.arange(60.0)), pd.date_range("2024", periods=60, freq="W"))
    return y.drop(y.index[skipped])


@pytest.mark.filterwarnings("ignore::robustkf.DataWarning")
@pytest.mark.parametrize("y", [weekly([]).tolist(), weekly([]), weekly([7, 30])])
@pytest.mark.parametrize(
    "call",
    [
        rk.filter,
        rk.smooth,
        rk.loglik,
        rk.fit,
        lambda model, y: rk.forecast(model, y, 3),
        lambda model, y: rk.Stream(model).extend(y),
        lambda model, y: rk.clean(y),
        lambda model, y: rk.exponential.holt(y),
    ],
)
def test_a_call_shapes_its_data_once(call, y):
    model, shaped = rk.structural(), []

    def note(frame, event, _):
        if event == "call" and frame.f_code is read_data.__code__:
            shaped.append(frame.f_back.f_code.co_qualname)

    sys.setprofile(note)
    try:
        call(model, y)
    finally:
        sys.setprofile(None)
    assert len(shaped) == 1, shaped
