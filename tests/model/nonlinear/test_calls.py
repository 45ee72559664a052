"""A nonlinear model in every other call, and what is refused."""

import dask.array as da
import matplotlib
import numpy as np
import pandas as pd
import pytest
from models import close, name_of
from nonlinear_twin import LINEARIZATIONS, METHODS, PROBLEMS, STEPS, filtered, observed, radar
from scipy import stats

import robustkf as rk

ROBOT, RADAR = PROBLEMS["robot"], PROBLEMS["radar"]
each_linearization = pytest.mark.parametrize("linearize", LINEARIZATIONS)


def pendulum(g=9.8, **options):
    return rk.NonlinearModel(
        lambda x, u, p: [x[0] + 0.02 * x[1], x[1] - 0.02 * p["g"] * np.sin(x[0] + 0.02 * x[1])],
        lambda x, u, p: np.sin(x[0]) + p.bias,
        *(np.diag([1e-6, 1e-3]), 0.01),
        initial_mean=[1, 0],
        initial_cov=0.01,
        parameters={"g": g, "bias": 0},
        **options,
    )


def level(h, start=1.0, noise=1.0, **options):
    return rk.NonlinearModel(
        lambda x: x, h, 0.01, noise, initial_mean=start, initial_cov=1, **options
    )


@each_linearization
def test_loglik_and_forecast(linearize):
    model = ROBOT.model(linearize)
    y = observed(model)
    y[30:] = np.nan
    twin = filtered(ROBOT, y, rk.Kalman(), linearize)
    terms = map(
        stats.multivariate_normal.logpdf,
        twin["innovation"][:30],
        [None] * 30,
        twin["innovation_cov"],
    )
    close(rk.loglik(model, y, rk.Kalman()), sum(terms), 1e-6)
    past, future = model.replace(inputs=ROBOT.inputs[:30]), {"inputs": ROBOT.inputs[30:]}
    for ahead in (
        rk.forecast(model, y[:30], 10, rk.Kalman()),
        rk.forecast(past, y[:30], 10, rk.Kalman(), future=future),
    ):
        close(ahead.state_mean, twin["mean"][30:], 1e-6)
        close(ahead.cov, twin["innovation_cov"][30:], 1e-6)
        close(
            ahead.mean, model.observation(ahead.state_mean), 1e-3 if linearize[0] == "u" else 1e-9
        )
    with pytest.raises(ValueError, match=r"future=\{'inputs'"):
        rk.forecast(past, y[:30], 10)


def test_simulated_noises_have_the_functions_covariances():
    model = ROBOT.model(inputs=ROBOT.inputs[:2], initial_cov=0)
    sample, u = rk.simulate(model, 2, 20_000, seed=0), ROBOT.inputs[1]
    close(sample.states[:, 0], np.tile(ROBOT.mean, (20_000, 1)))
    close(np.cov((sample.states[:, 1] - ROBOT.f(ROBOT.mean, u)).T), ROBOT.Q(ROBOT.mean, u), 0.03)
    misses = sample.observations[:, 1] - model.observation(sample.states[:, 1])
    close(np.cov(misses.T), ROBOT.R(None, u), 0.03)
    pushed = rk.simulate(model, 2, 3, 0, innovation=rk.Contamination(1, mean=5))
    close(pushed.states[0, 1], np.add(ROBOT.f(ROBOT.mean, u), 5))


@pytest.mark.parametrize("name", ["radar", "robot"])
def test_compare(name):
    model = PROBLEMS[name].model()
    model = model.replace(inputs=np.tile(ROBOT.inputs, (3, 1))) if name == "robot" else model
    table = rk.compare(model, steps=120, series=8)
    assert "RIC" not in {row.method for row in table}
    assert table["clean", "Kalman"].relative_rmse == 1 and table["shift", "Mixture"].recovery < 9
    for scenario in ("wild", "bursts"):
        assert (
            table[scenario, "Mixture"].relative_rmse < 1.3 < table[scenario, "Kalman"].relative_rmse
        )
    own = rk.compare(model, [rk.Mixture()], y=observed(model, steps=120, outliers=0.05), fit=False)
    assert own["data", "Mixture"].relative_mae < 1


@each_linearization
@pytest.mark.parametrize("start", [5, 14])
def test_fit_finds_a_parameter_among_outliers(linearize, start):
    y = observed(pendulum(), steps=400, outliers=0.05)
    found = rk.fit(pendulum(start, linearize=linearize), y, free={"parameters": "g"})
    assert found.converged and found.model.parameters == {"g": pytest.approx(9.8, 0.03), "bias": 0}
    close(found.loglik, rk.loglik(found.model, y))


def test_fit_reaches_a_peak_of_the_likelihood_for_each_series():
    y = observed(pendulum(np.array([7.0, 9, 12])), 3, steps=400)
    found = rk.fit(pendulum(), y, rk.Kalman(), free=("parameters", "observation_cov"))
    best = found.model.parameters
    close(best["g"], [7, 9, 12], 0.05)
    for name in best:
        for step in (-1e-3, 1e-3):
            near = found.model.replace(parameters={name: best[name] + step})
            assert (rk.loglik(near, y, rk.Kalman()) < found.loglik).all()


@pytest.mark.parametrize(("factor", "options"), [(100, {}), (0.01, {"algorithm": "em"})])
def test_fit_finds_the_noises(factor, options):
    model = RADAR.model(initial_mean=[-400, 5, 0, -0.5]).replace(tied=[[0, 1, 2, 3]])
    y = observed(model, 4, steps=300, outliers=0.03)
    start = model.replace(transition_cov=factor * RADAR.Q, observation_cov=factor * np.eye(2))
    found = rk.fit(start, y, pooled=True, **options).model
    close(found.transition_cov, RADAR.Q, 0.3)
    close(found.observation_cov / RADAR.R.diagonal(), np.eye(2), 0.15)


def test_a_noise_that_is_a_function_gets_one_factor():
    model = ROBOT.model(inputs=np.tile(ROBOT.inputs, (20, 1)))
    y = observed(model, 2, steps=800)
    start = model.replace(transition_cov=lambda x, u: 10 * ROBOT.Q(x, u))
    found = rk.fit(start, y, rk.Kalman()).model
    close(found.transition_cov.scale, [[0.1], [0.1]], 0.2)
    close(found.observation_cov.scale, [[1], [1]], 0.1)
    one = rk.fit(start, y[0], rk.Kalman()).model
    close(one.transition_cov(ROBOT.mean, [1, 0]), ROBOT.Q(ROBOT.mean, [1, 0]), 0.3)
    assert one.replace(initial_cov=1).transition_cov.scale == one.transition_cov.scale


@each_linearization
@pytest.mark.parametrize("method", [*METHODS, rk.RLS()], ids=name_of)
def test_a_stream_equals_the_filter(linearize, method, tmp_path):
    model, U = ROBOT.model(linearize), ROBOT.inputs
    y = observed(model, outliers=0.05, gaps=0.1)
    y[12:, :2] += 4
    expected = rk.filter(model, y, method).mean
    own = rk.Stream(model, method)
    close([own.update(values) for values in y], expected, 1e-7)
    stream = rk.Stream(model.replace(inputs=[0, 0]), method)
    means = [stream.update(y[t], inputs=U[t] if t % 2 else [*U[t]]) for t in range(15)]
    stream.save(tmp_path / "s.npz")
    stream = rk.Stream.load(tmp_path / "s.npz")
    means += [*stream.extend(y[15:25], inputs=U[15:25]).mean]
    means += [stream.update(y[t].astype(object), inputs=U[t]) for t in range(25, STEPS)]
    close(means, expected, 1e-7)


def test_a_stream_of_a_batch_takes_inputs_for_all_or_for_each():
    U = ROBOT.inputs * np.array([1, 0.5])[:, None, None]
    model = ROBOT.model(inputs=U)
    y, stream = observed(model, 2), rk.Stream(ROBOT.model(inputs=[0, 0]), series=2)
    means = [stream.update(y[:, t], inputs=U[:, t]) for t in range(5)]
    close(np.stack(means, 1), rk.filter(model, y).mean[:, :5])
    assert stream.update(y[:, 5], inputs=U[0, 5]).shape == (2, 3)


@pytest.mark.parametrize(
    ("inputs", "words"),
    [([1.0], "reads the input 1"), ([1.0, 2, 3], "has 3 value"), ([np.inf, 0], "finite")],
)
def test_a_stream_refuses_bad_inputs_and_stays_as_it_was(inputs, words):
    stream = rk.Stream(ROBOT.model(inputs=[0, 0]))
    before = stream.update([9.0, 9, 0, 0], inputs=[0.1, 0])
    with pytest.raises(ValueError, match=words):
        stream.update([9.0, 9, 0, 0], inputs=inputs)
    with pytest.raises(rk.NumericalError, match="step 1.*input 0 is NaN"):
        stream.update([9.0, 9, 0, 0], inputs=[np.nan, 0])
    assert stream.steps == 1 and (stream.mean == before).all()
    assert np.isfinite(stream.update([9.0, 9, 0, 0], inputs=[0.1, 0])).all()


@each_linearization
def test_dask(linearize):
    model = ROBOT.model(linearize, inputs=ROBOT.inputs * np.arange(1, 6)[:, None, None] / 5)
    y = observed(model, 5, outliers=0.05)
    for call in (rk.filter, rk.smooth):
        lazy = call(model, da.from_array(y, (2, 15, 4)))
        close(lazy.mean.compute(), call(model, y).mean, 1e-6)


def test_labelled_inputs_are_matched_by_date_and_by_name():
    days = pd.date_range("2024-01-01", periods=STEPS)
    inputs = pd.DataFrame(ROBOT.inputs, days, ["speed", "turn"])
    y = pd.DataFrame(observed(ROBOT.model()), days, [*"abcd"])
    model = ROBOT.model(inputs=inputs[::-1], state_names=["east", "north", "heading"])
    expected = rk.filter(ROBOT.model(), y.to_numpy()).mean
    result = rk.filter(model, y[:30])
    close(result.mean, expected[:30])
    assert result.component("heading").index.equals(days[:30])
    ahead = rk.forecast(ROBOT.model(), y.to_numpy()[:30], 5).mean
    close(rk.forecast(model, y[:30], 5).mean, ahead)
    shuffled = inputs[["turn", "speed"]][::-1]
    past = model.replace(inputs=shuffled[10:])
    close(rk.forecast(past, y[:30], 5, future={"inputs": shuffled}).mean, ahead)
    stream = rk.Stream(model.replace(inputs=[0, 0]))
    close(stream.extend(y[:20], inputs=shuffled).mean, expected[:20])
    close(stream.update(y.iloc[20], inputs=shuffled.loc[days[20]]), expected[20])
    with pytest.raises(ValueError, match="inputs have no single row"):
        rk.filter(past, y)


def test_skipped_dates_are_gaps_unless_the_inputs_move_the_state():
    days, rows = pd.date_range("2024-01-01", periods=STEPS), np.r_[:10, 13:STEPS]
    y = observed(RADAR.model())
    y[10:13] = np.nan
    found = rk.filter(RADAR.model(), pd.DataFrame(y, days).iloc[rows]).mean
    close(found, rk.filter(RADAR.model(), y).mean[rows])
    model, y = ROBOT.model(inputs=ROBOT.inputs[rows]), observed(ROBOT.model())[rows]
    close(rk.filter(model, pd.DataFrame(y, days[rows])).mean, rk.filter(model, y).mean)


def test_inputs_that_move_the_state_are_steps_between_the_readings():
    days, rows = pd.date_range("2024-01-01", periods=STEPS), np.arange(0, STEPS, 3)
    inputs = pd.DataFrame(ROBOT.inputs, days, ["speed", "turn"])
    model, y = ROBOT.model(inputs=inputs), np.full((STEPS, 4), np.nan)
    y[rows] = observed(model)[rows]
    sparse, expected = pd.DataFrame(y, days).iloc[rows], rk.filter(model, y).mean[rows]
    close(rk.filter(model, sparse).mean, expected)
    close(rk.smooth(ROBOT.model(inputs=inputs[::-1]), sparse).mean, rk.smooth(model, y).mean[rows])
    ahead = rk.forecast(model, y[:28], 6).mean[[2, 5]]
    close(rk.forecast(model, sparse[:10], 2).mean, ahead)
    past = ROBOT.model(inputs=inputs[:28])
    close(rk.forecast(past, sparse[:10], 2, future={"inputs": inputs}).mean, ahead)
    own, bare = rk.Stream(model), rk.Stream(ROBOT.model(inputs=[0, 0]))
    for part, table in ((slice(5), inputs), (slice(5, None), inputs[["turn", "speed"]])):
        close(own.extend(sparse[part]).mean, expected[part])
        close(bare.extend(sparse[part], inputs=table).mean, expected[part])


def test_a_stream_steps_through_inputs_in_seconds_too():
    seconds, rows = 0.1 * np.arange(STEPS), np.arange(0, STEPS, 3)
    model = ROBOT.model(inputs=pd.DataFrame(ROBOT.inputs, seconds))
    y, stream = pd.DataFrame(observed(model), seconds).iloc[rows], rk.Stream(model)
    means = [stream.extend(y.iloc[part]).mean for part in (slice(5), slice(5, None))]
    close(pd.concat(means), rk.filter(model, y.reindex(seconds)).mean.iloc[rows])


def test_series_of_a_long_table_keep_their_own_lengths_and_inputs():
    days, y = pd.date_range("2024-01-01", periods=STEPS), observed(ROBOT.model())
    spans = {"a": np.arange(30), "b": np.r_[3:10, 12:30]}

    def long(values, more=()):
        rows = {name: np.r_[span, more].astype(int) for name, span in spans.items()}
        return pd.concat({k: pd.DataFrame(values[r], days[r]) for k, r in rows.items()})

    model = ROBOT.model(inputs=long(ROBOT.inputs, [30, 31]))
    smoothed, ahead = rk.smooth(model, long(y)).mean, rk.forecast(model, long(y), 2).mean
    for name, span in spans.items():
        alone = ROBOT.model(inputs=ROBOT.inputs[span])
        close(smoothed.loc[name], rk.smooth(alone, y[span]).mean, 1e-6)
        future = {"inputs": ROBOT.inputs[30:32]}
        close(ahead.loc[name], rk.forecast(alone, y[span], 2, future=future).mean)


@pytest.mark.parametrize(("offset", "angles"), [(0, []), (1, [0])])
def test_an_angle_in_degrees_wraps_at_a_whole_turn(offset, angles):
    model = level(
        lambda x: np.degrees(np.arctan2(x[1], x[0]) - offset * x[1]), [-100, 0.0], angles=angles
    )
    close(rk.filter(model, [-179.0], keep="innovation").innovation, [[1]])


def test_an_angle_is_drawn_without_its_wraps():
    matplotlib.use("Agg")
    y = observed(RADAR.model(), seed=1)
    assert np.ptp(y[:, 1]) > 6
    for result in (rk.smooth(RADAR.model(), y), rk.forecast(RADAR.model(), y, 5)):
        ax = result.plot(sensor=1)
        assert np.ptp(ax.get_ylim()) < 2
        matplotlib.pyplot.close(ax.figure)


def test_an_arctan2_is_an_angle_without_saying_so():
    y = observed(RADAR.model(), 4)
    close(rk.filter(RADAR.model(angles=()), y).mean, rk.filter(RADAR.model(), y).mean)


@each_linearization
@pytest.mark.parametrize("call", [rk.filter, rk.smooth, rk.loglik])
@pytest.mark.parametrize("method", [rk.Kalman(), rk.Mixture()], ids=name_of)
def test_leaving_a_domain_names_the_series_the_step_and_the_cause(linearize, call, method):
    inputs = np.zeros((40, 50, 1))
    inputs[37, 35] = 100
    model = level(lambda x, u: np.log(x - u), 10, inputs=inputs, linearize=linearize)
    y = np.full((40, 50, 1), np.log(10))
    words = r"observation\[0\] has no value in series 37 at step 35.*log\(-\d"
    with pytest.raises(rk.NumericalError, match=words):
        call(model, y, method)
    with pytest.raises(rk.NumericalError, match=words):
        rk.simulate(model, 50)
    moving = model.replace(
        transition=lambda x, u: x + 0 * x + 1e-9 * np.sqrt(x - u), observation=abs
    )
    with pytest.raises(rk.NumericalError, match=r"transition\[0\].*series 37 at step 35.*sqrt"):
        call(moving, y + 8, method)


def test_a_negative_variance_is_refused_where_it_arises():
    model = level(abs, noise=lambda x, u: u[0], inputs=[[1], [1], [-2], [1]])
    with pytest.raises(rk.NumericalError, match=r"step 2.*observation_cov\[0, 0\] is -2"):
        rk.filter(model, np.ones(4))
    assert np.isfinite(rk.filter(model, [1, 1, np.nan, 1]).mean).all()


@pytest.mark.parametrize("name", ["transition_cov", "observation_cov"])
@pytest.mark.parametrize(
    ("entries", "words"),
    [([3, 3, 1], "semidefinite"), ([0.1, 0.1, 0], "semidefinite"), ([0.5, 0, 1], "symmetric")],
)
def test_a_noise_function_must_stay_a_covariance(name, entries, words):
    model = level(lambda x: x, [0, 0], inputs=[[1, 1, 1], [0, 0, 0], entries])
    model = model.replace(**{name: lambda x, u: [[1, u[0]], [u[1], u[2]]]})
    with pytest.raises(rk.NumericalError, match=f"{name} is no covariance.*step 2.*{words}"):
        rk.smooth(model, np.ones((3, 2)))


def test_a_signal_without_a_value_says_so():
    model = level(np.sqrt, 0.2).replace(transition=lambda x: x - 0.15)
    with pytest.warns(rk.DataWarning, match="series 0 at step 1,"):
        assert np.isfinite(rk.filter(model, [0.2, np.nan, np.nan], rk.Kalman()).mean).all()
    with pytest.warns(rk.DataWarning, match="step 0 of the forecast"):
        rk.forecast(model, [0.2], 2, rk.Kalman())


@each_linearization
def test_a_range_of_exactly_zero(linearize):
    anchors = np.array([[0, 0], [10, 0], [0, 10.0]])
    model = level(lambda x: np.sqrt(((x - anchors) ** 2).sum(1)), [0, 0], 0.01, linearize=linearize)
    y = np.tile(np.linalg.norm([1, 0.5] - anchors, axis=1), (30, 1))
    close(rk.smooth(model, y).mean[-1], [1, 0.5], 0.02)
    with pytest.warns(rk.DataWarning, match="series 0, at step 0.*may never move"):
        assert np.isfinite(
            rk.filter(level(radar, [0, 0], linearize=linearize), y[:, :2]).mean
        ).all()


def test_a_drag_has_its_slope_at_rest():
    model = level(lambda x: x, [0, 0]).replace(transition=lambda x: x - x * np.hypot(*x))
    close(rk.filter(model, [[1, 1]], keep="predicted_cov").predicted_cov[0], 1.01 * np.eye(2))


def test_sigma_points_outside_the_domain_leave_the_exact_slopes():
    y = [0.4, 0.5]
    extended, unscented = (level(np.sqrt, 0.1, linearize=k) for k in ("extended", "unscented"))
    close(rk.filter(unscented, y).mean, rk.filter(extended, y).mean)


def test_an_iterated_smoother_that_does_not_settle_says_so():
    model = rk.NonlinearModel(
        lambda x, u: x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * u),
        *(lambda x: x**2 / 20, 10, 1),
        initial_cov=1,
        inputs=np.arange(100)[:, None],
        linearize="iterated",
    )
    with pytest.warns(rk.DataWarning, match=r"did not settle in \d+ of 8 series"):
        assert np.isfinite(rk.smooth(model, observed(model, 8, steps=100), rk.Kalman()).mean).all()


Y = np.ones((STEPS, 2))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: RADAR.model(initial_cov="diffuse"), "linearised there"),
        (lambda: RADAR.model(initial_cov=None), "initial_cov is None"),
        (lambda: rk.filter(RADAR.model(), Y, rk.RIC()), "RIC cannot.*calibrated"),
        (lambda: rk.Stream(RADAR.model(), rk.RIC()), "RIC cannot"),
        (lambda: rk.filter(level(abs), Y[:, 0], adapt=rk.AdaptiveNoise()), "adapt cannot"),
        (lambda: rk.calibrate(RADAR.model(), rk.RLS(), 5), "calibrate needs a linear"),
        (lambda: rk.sensitivity(RADAR.model(), 1, 5), "sensitivity needs a linear"),
        (lambda: rk.plot_corrections(RADAR.model()), "needs a linear"),
        (lambda: RADAR.model("particle"), "linearize must be one of"),
        (lambda: RADAR.model(angles=[2]), "angles must list.*0 to 1"),
        (lambda: RADAR.model(angles=[False, True]), "angles must list"),
        (lambda: RADAR.model().replace(transition=np.eye(4)), "lambda x, u: M @ x"),
        (lambda: RADAR.model().replace(transition=lambda x, u, dt: x), "dt, in inputs"),
        (lambda: RADAR.model().replace(observation_cov=np.eye(3)), "2 value.*for 3"),
        (lambda: RADAR.model().replace(observation_cov=lambda x: [1, 1]), "np.diag"),
        (lambda: RADAR.model().replace(observation_cov=lambda x: [[1, 0], [1, 1]]), "symmetric"),
        (lambda: RADAR.model(parameters=[1]), "must map names"),
        (lambda: RADAR.model(parameters={"a": np.eye(2)}), "name of its own"),
        (lambda: pendulum().replace(parameters={"G": 1}), "names 'G'"),
        (lambda: RADAR.model(initial_mean=np.ones((4, 1))), "column.*ravel"),
        (lambda: ROBOT.model(inputs={"dt": 1}), "column_stack"),
        (lambda: level(lambda x, dt: [x[0] * dt, 1], inputs=0.1), r"write u\[0\]"),
        (lambda: ROBOT.model(inputs=[[np.inf, 1]]), "finite"),
        (lambda: ROBOT.model(inputs=np.ones((3, 5, 2)), initial_mean=np.ones((2, 3))), "3"),
        (lambda: rk.filter(ROBOT.model(), np.ones((7, 4))), "7 steps"),
        (lambda: level(lambda x, u: x * u[0], inputs=Y[:, 0]), r"\[:, None\]"),
        (lambda: rk.fit(RADAR.model(), Y, free="parameters"), "Give the model parameters"),
        (lambda: rk.fit(RADAR.model(), Y, free="transition"), "each name in free"),
        (lambda: rk.fit(pendulum(), Y[:, 0], free="parameters", algorithm="em"), '"ml"'),
        (lambda: rk.forecast(RADAR.model(), Y, 2, regressors=[1, 2]), "future="),
    ],
)
def test_refusals(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_no_series_and_no_steps():
    for linearize in LINEARIZATIONS:
        for shape in ((0, 2), (0, 5, 2), (3, 0, 2)):
            for call in (rk.filter, rk.smooth):
                assert call(RADAR.model(linearize), np.ones(shape)).mean.shape == (*shape[:-1], 4)
    assert rk.simulate(ROBOT.model(inputs=np.ones((0, 2))), 0).states.shape == (0, 3)
