"""Mixture must not lose a nonlinear track that a plain filter would keep or find again."""

import numpy as np
import pytest
from models import MODELS
from nonlinear_twin import ANCHORS, MOTION, drive, radar, ranges, sight

import robustkf as rk

STEPS = 200
SWAY = np.eye(4) + np.kron([[0, 1], [-0.005, -0.1]], np.eye(2))
CENTRE = np.array([15.0, 10, 0, 0])


def sway(x, u):
    return CENTRE + SWAY @ (x - CENTRE)


def in_room(observation, **options):
    prior = {"initial_mean": CENTRE, "initial_cov": np.diag([36, 25, 0.1, 0.1])}
    return rk.NonlinearModel(sway, observation, 0.003 * np.eye(4), 0.01, **prior, **options)


# Each prior is wide enough for the first tangents to mislead.
TRACKS = {
    "radar": rk.NonlinearModel(
        *(lambda x, u: MOTION @ x, radar, 0.003 * np.eye(4), np.diag([1, 0.01]) ** 2),
        initial_mean=[300, 300, 0, 0],
        initial_cov=np.diag([1e5, 1e5, 4, 4]),
    ),
    "anchors": in_room(ranges),
    "one by one": in_room(
        lambda x, u: np.linalg.norm(x[:2] - u), inputs=ANCHORS[np.arange(STEPS) % 4]
    ),
    "robot": rk.NonlinearModel(
        *(drive, sight, np.diag([0.02, 0.02, 0.01]) ** 2, np.diag([0.1, 0.1, 0.02, 0.02]) ** 2),
        initial_cov=np.diag([1, 1, 0.3]),
        inputs=[0.1, 0.06],
        angles=[2, 3],
    ),
}


def errors(result, states, first):
    return np.sqrt(((result.mean - states)[:, first:, :2] ** 2).mean((1, 2)))


@pytest.mark.parametrize("name", TRACKS)
@pytest.mark.parametrize("linearize", ["extended", "unscented"])
@pytest.mark.parametrize("call", [rk.filter, rk.smooth])
@pytest.mark.parametrize("carried", [False, True], ids=["outliers", "carried off"])
def test_no_series_is_lost(name, linearize, call, carried):
    model, rng = TRACKS[name].replace(linearize=linearize), np.random.default_rng(0)
    sample = rk.simulate(model, STEPS, 100, seed=1)
    states, y = sample.states, sample.observations
    informed = call(model.replace(initial_mean=states[:, 0], initial_cov=1), y, rk.Kalman())
    typical = np.median(errors(informed, states, 150))
    if carried:  # From step 50 on, each series is its neighbour.
        states[:, 50:], y[:, 50:] = np.roll(states, 1, 0)[:, 50:], np.roll(y, 1, 0)[:, 50:]
    else:
        size = rng.choice([-1, 1], y.shape) * rng.uniform(8, 100, y.shape)
        y += (rng.random(y.shape) < 0.05) * size * np.diag(model.observation_cov) ** 0.5
    found = errors(call(model, y), states, 150)
    assert np.median(found) < 1.2 * typical and found.max() < 5 * typical


def test_a_far_jump_is_followed_on_its_fifth_value_and_smoothed_into_place():
    model = TRACKS["radar"].replace(initial_cov=np.diag([25, 25, 0.01, 0.01]))
    where = np.where(np.arange(60)[:, None] < 30, [300, 300], [-200, -80])
    y = np.array(radar(where.T, None)).T
    filtered, smoothed = rk.filter(model, y), rk.smooth(model, y)
    assert [*np.flatnonzero(filtered.change), *np.flatnonzero(smoothed.change)] == [34, 30]
    assert np.abs(filtered.mean[34:, :2] - where[34:]).max() < 1
    assert np.abs(smoothed.mean[:, :2] - where).max() < 0.1


@pytest.mark.parametrize("sensors", [[0], [1], [0, 1]])
def test_sound_sensors_do_not_veto_a_jump_that_they_cannot_see(sensors):
    model = MODELS["track"].replace(observation=[[0.8, 0.6, 0, 0], [-0.6, 0.8, 0, 0]])
    y = np.zeros((60, 2))
    y[30:, sensors] = 100
    result = rk.filter(model, y)
    assert [*np.flatnonzero(result.change)] == [34] and np.abs(result.signal - y)[34:].max() < 1


def test_one_blocked_path_among_sound_ones_is_no_jump():
    model = TRACKS["anchors"].replace(initial_cov=0.1)
    sample = rk.simulate(model, STEPS, 20, seed=0)
    y = sample.observations
    y[:, 50:150, 2] += 3
    for call in (rk.filter, rk.smooth):
        result = call(model, y)
        assert errors(result, sample.states, 0).max() < 0.15 and not result.change.any()


def test_a_jump_is_followed_while_part_of_a_wide_prior_is_left():
    """Each value meets that part, and is rejected whole."""
    model = rk.Model(np.eye(2), [[1, 1e-9]], np.diag([0.01, 0]), 1, initial_cov=np.diag([1, 1e6]))
    y = np.r_[np.nan, [100] * 30]
    assert abs(rk.filter(model, y).signal[-1, 0] - 100) < 1


@pytest.mark.parametrize("linearize", ["extended", "unscented"])
@pytest.mark.parametrize("lag", [None, 5])
def test_bearings_alone_are_smoothed_as_well_as_by_the_plain_smoother(linearize, lag):
    """Tangents at means that hold their own step's noise would draw the path to the sensor."""
    model = rk.NonlinearModel(
        *(
            lambda x: MOTION @ x,
            lambda x: np.arctan2(x[1], x[0]),
            np.diag([0, 0, 1e-3, 1e-3]),
            1e-4,
        ),
        initial_mean=[-20, 5, 0.3, 0],
        initial_cov=np.diag([9, 9, 0.01, 0.01]),
        linearize=linearize,
    )
    sample = rk.simulate(model, 150, 64, seed=1)
    ours, plain = (
        errors(rk.smooth(model, sample.observations, method, lag=lag), sample.states, 0)
        for method in (None, rk.Kalman())
    )
    assert np.median(ours) < 1.2 * np.median(plain)


def test_the_error_of_a_tangent_is_no_outlier():
    """The ranges are far more precise than their tangents over one step."""
    model = rk.NonlinearModel(lambda x: x, ranges, 0.5, 1e-6, initial_mean=[15, 10], initial_cov=1)
    sample = rk.simulate(model, 60, 30, seed=1)
    result = rk.filter(model, sample.observations)
    assert result.outlier.mean() < 0.1
    assert errors(result, sample.states, 0).max() < 0.35  # half of a step


@pytest.mark.parametrize("linearize", ["extended", "iterated", "unscented"])
def test_a_lag_keeps_a_later_jump_out(linearize):
    model = rk.NonlinearModel(lambda x: x, np.exp, 0.02, 0.01, initial_cov=0.5, linearize=linearize)
    y = 1 + 0.1 * np.random.default_rng(0).standard_normal(60)
    calm, jumped = (rk.smooth(model, y + size * (np.arange(60) >= 40), lag=2) for size in (0, 8))
    assert np.allclose(calm.mean[:38], jumped.mean[:38], 0, 1e-9) and jumped.mean[-1] > 2
