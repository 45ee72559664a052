"""The compiled steps of `clean`, against plain statements of them."""

import itertools

import numpy as np
import pytest
from models import close
from scipy import ndimage, optimize, stats

import robustkf as rk
from robustkf._clean import seasons, small, steps
from robustkf._clean.tuning import NUMBERS

RNG = np.random.default_rng


@pytest.mark.parametrize("ties", [False, True])
def test_medians_and_step_sizes(ties):
    y = RNG(0).standard_normal(400) * 3
    y, seen = y.round() if ties else y, RNG(1).random(400) > 0.2
    given = np.where(seen, y, np.nan)[None]
    median = steps.computed("median", "median", given.shape, y=given)[0]
    assert (median[seen][4:-4] == ndimage.median_filter(y[seen], 9)[4:-4]).all()
    assert median[seen][0] == np.median(y[seen][:7]) and np.isnan(median[~seen]).all()
    sizes = np.sort(abs(np.diff(y[seen])))
    capped = np.minimum(sizes, sizes[-5 - len(sizes) // 100])
    expected = 1.4826 * sizes[len(sizes) // 2], np.sqrt(np.mean(capped**2))
    close(np.ravel(steps.step_sizes(given)), expected)
    close(
        steps.bridged(y[None], ~seen)[0], np.interp(np.arange(400), np.flatnonzero(seen), y[seen])
    )


def test_roughness_is_forward_backward_after_a_step_of_em(build):
    z = RNG(0).standard_normal(150) * np.repeat([1, 6, 1], 50) * (-1) ** np.arange(150)
    z[20], z[30], z[120:123] = 30, np.nan, 25
    sizes = 2.0 ** np.arange(-1, 7)
    density = stats.t.pdf(z[:, None], 7, scale=sizes)
    density[np.isnan(z) | ((abs(z) > 4) & (abs(np.diff(z, prepend=0)) < abs(z) / 2))] = 1
    stretch, wild = np.where(sizes == 1, 0.5, 0.5 / 7), NUMBERS["wild"] * (sizes >= 4)
    for _ in range(2):
        moves = (1 - NUMBERS["switch"]) * np.eye(8) + NUMBERS["switch"] * stretch
        emitted = (1 - wild.sum()) * density + (density @ wild)[:, None]
        before, after = np.tile(stretch, (150, 1)), np.ones((150, 8))
        for t in range(1, 150):
            before[t] = before[t - 1] * emitted[t - 1] @ moves
            after[-1 - t] = moves @ (after[-t] * emitted[-t])
        belief = before * emitted * after / (stretch * emitted[0] * after[0]).sum()
        claimed = (belief / emitted).sum(1) @ (density * wild)
        stretch, wild = 0.98 * belief.mean(0) + 0.02 / 8, (0.002 + claimed / 150) * (sizes >= 4)
    found = steps.roughness(z[None])[0]
    close(np.log2(found), belief @ np.log2(sizes), 1e-8)
    assert found[[20, 121]].max() < 1.3 and found[55:95].min() > 3.5


@pytest.mark.parametrize(
    "truth",
    [
        {"level": 0.1},
        {"level": 0.0, "slope": 0.05, "damping": 0.95},
        {"level": 0.001, "ar": 0.8, "ar_variance": 2.0},
        {"level": 1.0, "noise": 0.0},
    ],
)
def test_the_search_comes_near_the_likeliest_model(truth, build):
    y = rk.simulate(rk.structural(**truth).replace(initial_cov=1), 600, seed=0).observations.ravel()
    y[RNG(0).random(600) < 0.03], y[300:330] = np.nan, np.nan

    def loglik(level, slope, damping, ar_variance, ar, noise):
        prior = [1e6, slope / (1 - damping**2), ar_variance / (1 - ar**2)]
        model = rk.structural(
            level, slope, noise=noise, damping=damping, ar=ar, ar_variance=ar_variance
        )
        return rk.loglik(model.replace(initial_cov=np.diag(prior)), y, rk.Kalman())

    def cost(logs):
        level, noise, other = np.exp(logs)
        slope, ar = (other * (name in truth) for name in ("slope", "ar"))
        return -loglik(level, slope, truth.get("damping", 0.5), ar, truth.get("ar", 0.5), noise)

    found, _ = small.fitted(y[None], np.zeros((1, 600), bool), None)
    best = optimize.minimize(cost, [-2, 0, -1], method="L-BFGS-B", bounds=[(-15, 3)] * 3, tol=1e-5)
    assert loglik(*(part[0] for part in found)) > -best.fun - 3


@pytest.mark.parametrize("seed", range(5))
def test_a_counter_loses_the_fewest_values(seed):
    y = RNG(seed).exponential(1, 24).cumsum()
    y[RNG(seed).choice(np.arange(2, 22), 2, replace=False)] += RNG(seed).choice([-30, 30], 2)
    stray, way = np.zeros((1, 24), bool), np.zeros(1)
    steps.apply("counter", {"way": way, "stray": stray}, y=y[None], unit=np.ones(1))
    removals = (r for count in range(3) for r in itertools.combinations(range(24), count))
    fewest = next(r for r in removals if (np.diff(np.delete(y, r)) >= 0).all())
    assert way == 1 and np.flatnonzero(stray).tolist() == list(fewest)


@pytest.mark.parametrize("period", [2, 7, 12, 100, 30.4])
def test_a_season_is_exact_on_a_line_and_no_value_vouches_for_itself(period):
    t = np.arange(int(8.5 * period))
    wave = np.cos(2 * np.pi * t / period) + 0.5 * np.cos(4 * np.pi * t / period) * (period > 4)

    def season(y):
        seen, length = np.ones((1, len(t)), bool), np.full(1, float(period))
        return seasons.estimated(y[None], seen, length, seasons.Clock()).values[0]

    found = season(wave + 0.3 * t)
    assert np.ptp(found - wave) < 0.04
    middle = len(t) // 2
    assert abs(season(wave + 0.3 * t + 0.5 * (t == middle)) - found)[middle] < 0.1


def test_arguments_that_do_not_fit_are_refused():
    y = np.zeros((2, 20))
    for inputs in ({"y": y[:, :10], "period": y}, {"y": y, "seen": y, "period": y[:, 0]}, {"y": y}):
        with pytest.raises(ValueError, match="does not fit"):
            steps.computed("season", "season", y.shape, **inputs)
