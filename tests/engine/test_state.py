"""The filter state, against `filter` on each series' own values and against plain NumPy."""

import numpy as np
import pytest
from models import METHODS, VECTOR_METHODS, close, dirty, name_of, random_model

import robustkf as rk
from robustkf._engine.plan import make_plan
from robustkf._engine.state import FilterState, filter_from
from robustkf._inputs.data import Data
from robustkf._methods import plan_for

SEASONAL = rk.structural(0.1, 0.01, 0.05, 4)
SETTINGS = [(method, None) for method in [*METHODS, rk.Huber(recover=3)]] + [
    (rk.Mixture(), rk.AdaptiveNoise(estimator, window=window))
    for estimator, window in (("recursive", None), ("bank", None), ("em", 8))
]
UNIX_TIMES = 1.7e9 + 60 * np.arange(40.0)


def batch(y):
    return Data(np.asarray(y, float), True, False)


def pendulum(**changes):
    return rk.NonlinearModel(
        lambda x, u: [x[0] + u[0] * x[1], x[1] - u[0] * np.sin(x[0])],
        lambda x, u: [np.sin(x[0]), x[1]],
        0.01,
        0.05,
        **{"initial_mean": [1, 0], "initial_cov": 0.1, "inputs": [0.1], **changes},
    )


def shifted(model, steps, series):
    """Dirty values with gaps and a lasting shift, so that a rule has something to remember."""
    y = dirty(model, steps, series, gaps=0.05)
    y[:, steps // 2 :] += 30
    return y


@pytest.mark.parametrize(("method", "adapt"), SETTINGS)
def test_predict_then_correct_is_a_step_of_filter(method, adapt):
    y = shifted(SEASONAL, 50, 3)
    keep = ("mean", "cov", "predicted_mean", "predicted_cov", "outlier")
    expected = rk.filter(SEASONAL, y, method, adapt=adapt, keep=keep)
    plan = plan_for(SEASONAL, method, None, adapt)
    state = FilterState.start(plan, 3)
    for t in range(50):
        state = state.predict(plan)
        close(state.mean(), expected.predicted_mean[:, t], 1e-7)
        close(state.cov(), expected.predicted_cov[:, t], 1e-7)
        state, found = state.correct(plan, batch(y[:, t : t + 1]), ["outlier"])
        close(state.mean(), expected.mean[:, t], 1e-7)
        close(state.cov(), expected.cov[:, t], 1e-7)
        assert (found["outlier"].ravel() == expected.outlier[:, t]).all()
    assert state.steps.tolist() == [50] * 3


@pytest.mark.parametrize("initial_time", [0, 1])
def test_the_halves_of_a_step_are_the_textbook_ones(initial_time):
    """With a second correction by another sensor, in the same step."""
    rng = np.random.default_rng(initial_time)
    model, other = (random_model(rng, 3, m, initial_time=initial_time) for m in (2, 1))
    plans, x, P = (
        [make_plan(k._system) for k in (model, other)],
        model.initial_mean,
        model.initial_cov,
    )
    state = FilterState.start(plans[0], 1)
    for t in range(5):
        if t or not initial_time:
            F = model.transition
            x, P = F @ x + model.transition_offset, F @ P @ F.T + model.transition_cov
        state = state.predict(plans[0])
        close(state.mean()[0], x)
        close(state.cov()[0], P)
        for sensors, plan in zip((model, other), plans, strict=True):
            H, y = sensors.observation, rng.normal(size=sensors.n_observed)
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + sensors.observation_cov)
            x, P = x + K @ (y - H @ x - sensors.observation_offset), P - K @ H @ P
            state, _ = state.correct(plan, batch([[y]]))
            close(state.mean()[0], x)
            close(state.cov()[0], P)
        assert state.steps[0] == t + 1


def follow_a_random_schedule(plan, y, moved, seed):
    """Series come, go, are reordered, and are predicted and corrected at their own times.

    `moved(series, steps)` is the plan of those series' next predictions. Yields each series'
    number, step, mean and covariance after a correction, and sets the values of the steps that were
    only predicted to NaN.
    """
    rng = np.random.default_rng(seed)
    state, ids, born = FilterState.start(plan, 2), np.arange(2), 2
    step, waits = np.full(len(y), -1), np.zeros(len(y), bool)
    for _ in range(90):
        chosen, action = rng.random(len(ids)) < 0.7, rng.random()
        if action < 0.08 and born < len(y):
            state, ids, born = state.append(FilterState.start(plan, 1)), np.r_[ids, born], born + 1
            continue
        if action < 0.1 and len(ids) > 2:
            state, ids = state.take(slice(1, None)), ids[1:]
            continue
        predicts = action < 0.55
        chosen &= step[ids] + 1 < y.shape[1] if predicts else waits[ids]
        part, own = state.take(chosen), ids[chosen]
        if not len(own):
            continue
        if predicts:
            y[own[waits[own]], step[own[waits[own]]]] = np.nan
            step[own] += 1
            part = part.predict(moved(own, step[own]))
        else:
            part, _ = part.correct(plan, batch(y[own, step[own], None]))
            assert (part.steps == step[own] + 1).all()
            yield from zip(own, step[own], part.mean(), part.cov(), strict=True)
        waits[own] = predicts
        state, ids = state.take(~chosen).append(part), np.r_[ids[~chosen], own]


def check_schedule(reports, expected):
    assert len(reports) > 20 and len({series for series, *_ in reports}) > 2
    for series, t, mean, cov in reports:
        close(mean, expected.mean[series, t], 1e-7)
        close(cov, expected.cov[series, t], 1e-7)


@pytest.mark.parametrize(("seed", "setting"), list(enumerate(SETTINGS)))
def test_each_series_gets_what_filter_gives_on_its_own_values(build, seed, setting):
    (method, adapt), y = setting, shifted(SEASONAL, 30, 6)
    plan = plan_for(SEASONAL, method, None, adapt)
    reports = list(follow_a_random_schedule(plan, y, lambda *_: plan, seed))
    check_schedule(reports, rk.filter(SEASONAL, y, method, adapt=adapt))


@pytest.mark.parametrize("method", [rk.Kalman(), rk.Mixture(), rk.Huber()], ids=name_of)
@pytest.mark.parametrize("kind", ["linear", "extended", "unscented"])
def test_each_series_keeps_its_own_transition_until_it_is_corrected(method, kind):
    def model_of(dt):
        if kind == "linear":
            return rk.kinematic(2, 1, dt).replace(initial_cov=4)
        return pendulum(inputs=np.asarray(dt)[..., None] / 10, linearize=kind)

    dt = np.random.default_rng(0).uniform(0.5, 2, (6, 30))
    y, plan = dirty(model_of(dt), 30), plan_for(model_of(1.0), method, None)

    def moved(series, steps):
        return make_plan(model_of(dt[series, steps, None])._system, plan.rule)

    reports = list(follow_a_random_schedule(plan, y, moved, 1))
    check_schedule(reports, rk.filter(model_of(dt), y, method))


@pytest.mark.parametrize("method", VECTOR_METHODS, ids=name_of)
def test_joined_states_go_on_as_separate_streams_do(method):
    y, plan = shifted(SEASONAL, 400, 4), plan_for(SEASONAL, method, None)
    streams, states, taken = [], [], [0, 3, 37, 201]
    for values, steps in zip(y, taken, strict=True):
        streams.append(rk.Stream(SEASONAL, method))
        streams[-1].extend(values[:steps])
        states.append(filter_from(None, plan, batch(values[None, :steps]))[0])
    order = [2, 0, 3, 1, 2]
    state = states[0].append(states[1]).append(states[2].append(states[3])).take(order)
    later = [values[steps : steps + 150] for values, steps in zip(y, taken, strict=True)]
    state, found = filter_from(
        state, plan, batch(later)._replace(values=np.array(later)[order]), ["mean"]
    )
    expected = [stream.extend(values).mean for stream, values in zip(streams, later, strict=True)]
    close(found["mean"], np.array(expected)[order], 1e-7)
    close(state.cov(), np.array([stream.cov for stream in streams])[order], 1e-7)
    assert state.steps.tolist() == [taken[i] + 150 for i in order]


def test_centred_series_keep_their_own_centres():
    models = [rk.structural(0.1, regressors=UNIX_TIMES * k) for k in (1, 2)]
    y = dirty(rk.structural(0.1), 40, 1)
    first, second = (filter_from(None, plan_for(k, rk.Kalman(), 40), batch(y))[0] for k in models)
    assert first.centring is not None
    state = first.append(second).take([1, 0, 1])
    expected = [rk.filter(models[i], y[0], rk.Kalman()) for i in (1, 0, 1)]
    close(state.mean(), [each.mean[-1] for each in expected])
    close(state.cov(), [each.cov[-1] for each in expected])


def test_an_overflow_names_the_series_own_step():
    model = rk.Model(1e30, 1, 1, 1, initial_cov=1)
    plan = make_plan(model._system)
    older, _ = filter_from(None, plan, batch(np.ones((1, 20, 1))))
    y = np.ones((2, 8, 1))
    y[1] = np.nan
    with pytest.raises(rk.NumericalError, match="in series 1 at step 25"):
        filter_from(FilterState.start(plan, 1).append(older), plan, batch(y))


def test_what_cannot_be_done_is_refused():
    robust, classical = (plan_for(SEASONAL, k, None) for k in (rk.Mixture(), rk.Kalman()))
    with pytest.raises(ValueError, match="different models or methods"):
        FilterState.start(robust, 1).append(FilterState.start(classical, 1))
    plan = make_plan(pendulum()._system)
    with pytest.raises(ValueError, match="one correction after each prediction"):
        FilterState.start(plan, 1).correct(plan, batch([[[0, 0]]]))


def test_a_state_may_have_no_series():
    plan = plan_for(SEASONAL, rk.Mixture(), None)
    state = FilterState.start(plan, 2).take([]).predict(plan)
    state, _ = state.correct(plan, batch(np.empty((0, 1, 1))))
    assert state.cov().shape == (0, 5, 5) and len(state.append(FilterState.start(plan, 3))) == 3
