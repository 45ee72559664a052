"""Nonlinear filters and smoothers against their NumPy twins, and against the linear engine."""

import numpy as np
import pytest
from models import MODELS, close, dirty, name_of, random_model
from nonlinear_twin import LINEARIZATIONS, METHODS, PROBLEMS, filtered, observed, smoothed, wrap
from scipy.optimize import least_squares

import robustkf as rk
from robustkf._engine import builds

each_linearization = pytest.mark.parametrize("linearize", LINEARIZATIONS)
each_problem = pytest.mark.parametrize("name", PROBLEMS)
FORWARD = ("mean", "cov", "predicted_mean", "predicted_cov", "innovation", "innovation_cov")
ALL = (*FORWARD, "signal", "weight", "outlier", "change", "loglik", "gain", "p_value")


def as_functions(model, linearize="extended"):
    """A constant linear model."""
    same = ("initial_mean", "initial_cov", "initial_time")
    return rk.NonlinearModel(
        lambda x, u: model.transition @ x + model.transition_offset,
        lambda x, u: model.observation @ x + model.observation_offset,
        *(model.transition_cov, model.observation_cov),
        linearize=linearize,
        **{name: getattr(model, name) for name in same},
    )


def alike(actual, expected, fields=ALL, tolerance=1e-9):
    for name in fields:
        close(getattr(actual, name), getattr(expected, name), tolerance)


LINEAR = {
    "track": MODELS["track"],
    "singular": MODELS["pair"],
    "seasonal": MODELS["seasonal"],
    "vague": MODELS["trend"].replace(initial_cov=1e8),
    "correlated": random_model(np.random.default_rng(1), 3, 3),
}


@each_linearization
@pytest.mark.parametrize("name", LINEAR)
def test_linear_functions_give_the_linear_answers(name, linearize):
    linear = LINEAR[name]
    model, y = as_functions(linear, linearize), dirty(linear, 70, 3, gaps=0.1)
    y[0, 40:] += 30
    for method in (*METHODS, rk.RLS(calibration="step"), rk.Gate(recover=3)):
        for call, options in ((rk.filter, {}), (rk.smooth, {}), (rk.smooth, {"lag": 3})):
            expected = call(linear, y, method, keep=ALL, **options)
            alike(call(model, y, method, keep=ALL, **options), expected, tolerance=1e-7)
    alike(rk.forecast(model, y, 4), rk.forecast(linear, y, 4), ("mean", "cov", "state_mean"))
    alike(rk.simulate(model, 9, 3, 1), rk.simulate(linear, 9, 3, 1), ("states", "observations"))


@each_linearization
def test_sigma_points_and_rounds_find_no_curve_where_there_is_none(linearize):
    """The tracer cannot know that these functions are linear, so all the work is done."""
    linear = LINEAR["singular"]
    model = as_functions(linear, linearize).replace(
        transition=lambda x, u: linear.transition @ np.maximum(x, -1e9),
        observation=lambda x, u: linear.observation @ np.minimum(x, 1e9),
    )
    y = dirty(linear, 50, 2, gaps=0.1)
    for call in (rk.filter, rk.smooth):
        for method in METHODS[:3]:
            alike(call(model, y, method, keep=ALL), call(linear, y, method, keep=ALL), ALL, 1e-7)


def test_uneven_steps_as_inputs_equal_a_per_step_model():
    dt = np.random.default_rng(0).uniform(0.1, 3, (3, 60))
    linear = rk.kinematic(1, 1, dt, process=0.5, noise=2).replace(initial_cov=4)
    model = rk.NonlinearModel(
        lambda x, u: [x[0] + u[0] * x[1], x[1]],
        lambda x, u: x[0],
        lambda x, u: 0.5 * np.array([[u[0] ** 3 / 3, u[0] ** 2 / 2], [u[0] ** 2 / 2, u[0]]]),
        2,
        initial_mean=[0, 0],
        initial_cov=4,
        initial_time=1,
        inputs=dt[..., None],
    )
    y = dirty(linear, 60, gaps=0.1)
    for call in (rk.filter, rk.smooth):
        for method in (rk.Mixture(), rk.RLS(calibration="step")):
            alike(call(model, y, method, keep=ALL), call(linear, y, method, keep=ALL), ALL, 1e-7)


@each_problem
@each_linearization
@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_every_build_equals_the_twin(name, linearize, method, monkeypatch):
    problem = PROBLEMS[name]
    model = problem.model(linearize)
    # For a robust rule, the iterated filter leaves outliers out of its search; the twin does not.
    y = observed(model, 3, outliers=0.05 * (linearize != "iterated"), gaps=0.1)
    twin = filtered(problem, y[2], method, linearize)
    for build in builds.available:
        monkeypatch.setattr(builds, "forced", build)
        result = rk.filter(model, y, method, keep=ALL)
        assert (result.outlier[2] == twin["outlier"]).all()
        for field in FORWARD:
            if method != rk.Mixture() or "cov" not in field:  # It scales the variances.
                close(getattr(result, field)[2], twin[field], 1e-6)
        close(rk.filter(model, y, method, keep="mean").mean, result.mean, 1e-12)
        if linearize != "iterated" and method != rk.Mixture():
            result, (mean, cov) = rk.smooth(model, y, method), smoothed(twin)
            close(result.mean[2], mean, 1e-6)
            close(result.cov[2], cov, 1e-6)


@each_problem
def test_the_iterated_smoother_finds_the_most_likely_path(name, build):
    problem = PROBLEMS[name]
    fixed = problem.model()._system.first  # With noises that do not move, the mode is plain.
    model = problem.model("iterated").replace(
        **{k: fixed[k] for k in ("transition_cov", "observation_cov")}
    )
    y, n, first = observed(model, gaps=0.1)[:12], model.n_states, 1 - model.initial_time
    model = model.replace(inputs=model.inputs[:12])
    noises = (model.initial_cov, model.transition_cov, model.observation_cov)
    prior, moves, readings = (np.linalg.inv(np.linalg.cholesky(C)) for C in noises)

    def residuals(flat):
        x = flat.reshape(-1, n)
        parts = [prior @ (x[0] - problem.mean)]
        for t, values in enumerate(y):
            if t + first:
                parts.append(moves @ (x[t + first] - problem.f(x[t + first - 1], problem.u(t))))
            miss = problem.minus(values, problem.h(x[t + first], problem.u(t)), True)
            parts.append(readings @ np.nan_to_num(miss))
        return np.concatenate(parts)

    extended = rk.smooth(model.replace(linearize="extended"), y, rk.Kalman()).mean
    start = np.r_[extended[:first], extended].ravel()
    best = least_squares(residuals, start, xtol=1e-14, ftol=1e-14, gtol=1e-12, method="lm")
    result, path = rk.smooth(model, y, rk.Kalman()), best.x.reshape(-1, n)[first:]
    close(result.mean, path, 2e-6)
    close(result.cov[-1], np.linalg.inv(best.jac.T @ best.jac)[-n:, -n:], 1e-4)
    assert np.abs(extended - path).max() > 100 * np.abs(result.mean - path).max()


@pytest.mark.parametrize(
    ("h", "y"), [(np.arctan, 0.0), (lambda x: x**3, 64.0), (np.log, -4.0), (np.exp, 400.0)]
)
def test_the_iterated_filter_reaches_the_mode_where_full_steps_would_not(h, y):
    model = rk.NonlinearModel(
        lambda x: x, h, 0, 1e-4, initial_mean=3, initial_cov=25, linearize="iterated"
    )
    grid = np.linspace(1e-6, 7, 700_001) - 0.5 * (h is np.arctan)
    best = grid[((grid - 3) ** 2 / 25 + (y - h(grid)) ** 2 / 1e-4).argmin()]
    assert rk.filter(model, [y], rk.Kalman()).mean.item() == pytest.approx(best, abs=2e-5)


def test_an_outlier_does_not_move_a_robust_rule_s_point():
    model = PROBLEMS["robot"].model("iterated")
    y = observed(model)
    wild, absent = y.copy(), y.copy()
    wild[20, 0], absent[20, 0] = 300, np.nan
    close(rk.filter(model, wild).mean[:21], rk.filter(model, absent).mean[:21], 1e-7)


def test_unscented_moments_of_a_square_are_exact():
    model = rk.NonlinearModel(
        lambda x: x, lambda x: x**2, 0, 0.5, initial_mean=3, initial_cov=2, linearize="unscented"
    )
    ahead = rk.forecast(model, [np.nan], 1, rk.Kalman())
    close([ahead.mean.item(), ahead.variance.item()], [9 + 2, 4 * 9 * 2 + 2 * 4 + 0.5])


@each_problem
@each_linearization
def test_the_signal_is_the_function_of_the_estimate(name, linearize):
    problem = PROBLEMS[name]
    y = observed(problem.model(), outliers=0.05, gaps=0.1)
    for call in (rk.filter, rk.smooth):
        result = call(problem.model(linearize), y)
        for t in (0, 17, len(y) - 1):
            value, H = problem.tangent(result.mean[t], t, True)
            close(result.signal[t], value)
            close(result.signal_var[t], np.diag(H @ result.cov[t] @ H.T), 1e-6)


@each_linearization
def test_a_long_series_is_smoothed_in_segments_and_with_a_lag(linearize):
    problem = PROBLEMS["robot"]
    model = problem.model(linearize, inputs=np.tile(problem.inputs, (250, 1)))
    y = observed(model, steps=10_000, gaps=0.1)
    whole = rk.smooth(model, y, rk.Kalman())
    for end in range(1000, 10_001, 1000) if linearize != "iterated" else ():
        # Within a few hundred steps, what comes later is forgotten.
        part = rk.smooth(model.replace(inputs=model.inputs[:end]), y[:end], rk.Kalman())
        close(part.mean[:-500], whole.mean[: end - 500], 1e-7)
    assert np.abs(whole.mean - rk.filter(model, y, rk.Kalman()).mean).max() < 1
    lagged = rk.smooth(model.replace(inputs=problem.inputs), y[:40], rk.Kalman(), lag=5)
    if linearize != "iterated":
        early = rk.smooth(model.replace(inputs=problem.inputs[:26]), y[:26], rk.Kalman())
        close(lagged.mean[20], early.mean[20])


@each_linearization
def test_whole_turns_of_an_angle_change_nothing(linearize):
    model = PROBLEMS["robot"].model(linearize)
    y = observed(model, 2, outliers=0.05)
    turned = y.copy()
    turned[..., 2:] += 2 * np.pi * np.random.default_rng(0).integers(-3, 4, y[..., 2:].shape)
    for call in (rk.filter, rk.smooth):
        alike(call(model, turned, keep=ALL), call(model, y, keep=ALL), tolerance=1e-6)
    assert np.abs(rk.simulate(model, 40, 9, 0).observations[..., 2:]).max() <= np.pi


@each_linearization
@pytest.mark.parametrize("wrapped", [wrap, lambda a: np.arctan2(np.sin(a), np.cos(a))])
def test_a_heading_may_wrap_itself(linearize, wrapped):
    problem = PROBLEMS["robot"]
    free = problem.model(linearize)
    model = free.replace(transition=lambda x, u: [*problem.f(x, u)[:2], wrapped(x[2] + u[1])])
    y = observed(free, 6)
    for call in (rk.filter, rk.smooth):
        gap = call(model, y, rk.Kalman()).mean - call(free, y, rk.Kalman()).mean
        assert np.abs(gap[..., 2]).max() > 6 and np.abs(wrap(gap)).max() < 1e-6


@each_linearization
@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_the_units_of_a_state_do_not_matter(linearize, unit):
    problem, units = PROBLEMS["radar"], np.array([unit, 1, 1 / unit, 1])
    model = problem.model(linearize)
    scaled = model.replace(
        transition=lambda x, u: units * problem.f(x / units, u),
        observation=lambda x, u: problem.h(x / units, u),
        transition_cov=problem.Q * np.outer(units, units),
        initial_mean=problem.mean * units,
        initial_cov=problem.cov * np.outer(units, units),
    )
    y = observed(model, gaps=0.1)
    for call in (rk.filter, rk.smooth):
        close(call(scaled, y, rk.Kalman()).mean / units, call(model, y, rk.Kalman()).mean, 1e-6)


@each_linearization
@pytest.mark.parametrize("prior", [0, np.ones((4, 4)), np.diag([1, 0, 1e-30, 1e12])])
@pytest.mark.parametrize("noise", [0, 1])
def test_singular_covariances_need_no_care(linearize, prior, noise):
    model = PROBLEMS["radar"].model(linearize, initial_cov=prior)
    model = model.replace(transition_cov=np.diag([0, 0, 0.01, 0]))
    model = model.replace(observation_cov=model.observation_cov * [noise, 1])
    y = observed(model.replace(initial_cov=0), 2)
    result = rk.filter(model, y, rk.Kalman())
    assert np.isfinite(result.mean).all() and np.isfinite(result.loglik).all()
    values = np.linalg.eigvalsh(result.cov)
    assert values.min() >= -1e-14 * values.max()  # the rounding of the largest so far


@each_linearization
def test_dozens_of_sensors_come_and_go(linearize):
    """Where a sensor is absent, so are its position and its variance."""
    rng, m = np.random.default_rng(0), 40
    inputs = np.c_[rng.normal(0, 200, (30, 2 * m)), rng.uniform(0.5, 2, (30, m))]
    model = rk.NonlinearModel(
        lambda x, u: x,
        lambda x, u: np.hypot(x[0] - u[:m], x[1] - u[m : 2 * m]) + x[2],
        np.eye(3),
        lambda x, u: np.diag(u[2 * m :]),
        initial_cov=np.eye(3),
        inputs=inputs,
        linearize=linearize,
    )
    absent = rng.random((30, m)) < 0.6
    absent[7] = True
    y = np.where(absent, np.nan, observed(model, steps=30, outliers=0.05))
    gappy = model.replace(inputs=np.where(np.tile(absent, 3), np.nan, inputs))
    for call in (rk.filter, rk.smooth):
        for method in (rk.Mixture(), rk.StudentT()):
            result, expected = call(gappy, y, method), call(model, y, method)
            alike(result, expected, ("mean", "cov", "outlier", "loglik"), 1e-6)
            close(result.signal, np.where(absent, np.nan, expected.signal), 1e-6)


@each_linearization
def test_a_series_does_not_depend_on_its_batch(linearize):
    problem, rng = PROBLEMS["robot"], np.random.default_rng(0)
    inputs, means = problem.inputs * rng.uniform(0.5, 1, (9, 1, 2)), rng.normal(0, 0.3, (9, 3))
    model = problem.model(linearize, inputs=inputs, initial_mean=means)
    y = observed(model, 9, outliers=0.1, gaps=0.1)
    y[4, 20:] = y[5, 20:] + np.array([3, -2, 1, 1])
    for call in (rk.filter, rk.smooth):
        batch = call(model, y[:, :], threads=2).mean
        for b in (0, 8):
            alone = model.replace(inputs=inputs[b], initial_mean=means[b])
            close(call(alone, y[b]).mean, batch[b], 1e-6)
