"""The blocks and parameters that a builder's model is described by."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from models import close
from mutations import mutate_document

import robustkf as rk

X = pd.DataFrame(np.random.default_rng(0).standard_normal((40, 2)), columns=["rain", "sun"])

# Each is built from the values of its parameters, under their names.
BUILDERS = {
    "all components": (
        lambda p: rk.structural(
            p["level"],
            p["slope"],
            (p["seasonal_12.5"], p["seasonal_4"]),
            (12.5, 4),
            X,
            (p["coefficients_rain"], p["coefficients_sun"]),
            p["noise"],
            harmonics=(3, None),
            damping=p["damping"],
            ar=(p["ar_1"], p["ar_2"]),
            ar_variance=p["ar_variance"],
        ),
        "level slope damping seasonal_12.5 seasonal_4 ar_1 ar_2 ar_variance "
        "coefficients_rain coefficients_sun noise",
    ),
    "one season": (
        lambda p: rk.structural(None, None, p["seasonal"], 6, noise=p["noise"], harmonics=3),
        "seasonal noise",
    ),
    "arma": (
        lambda p: rk.arma(p["ar_1"], (p["ma_1"], p["ma_2"]), p["variance"], p["noise"]),
        "ar_1 ma_1 ma_2 variance noise",
    ),
    "track": (
        lambda p: rk.kinematic(
            2, 2, 0.5, (p["process_0"], p["process_1"]), (p["noise_0"], p["noise_1"])
        ),
        "process_0 process_1 noise_0 noise_1",
    ),
    "uneven": (
        lambda p: rk.kinematic(1, 1, np.arange(5.0), p["process"], p["noise"]),
        "process noise",
    ),
}
each_builder = pytest.mark.parametrize("name", BUILDERS)


def built(name, seed=0):
    build, names = BUILDERS[name]
    rng = np.random.default_rng(seed)
    values = {key: rng.uniform(0.1, 0.45) for key in names.split()}
    return build(values), values


def values_in(model):
    return model._description.values(vars(model))


@each_builder
def test_the_parameters_are_read_back_under_their_names(name):
    model, values = built(name)
    assert [parameter.name for parameter in model._description.parameters()] == [*values]
    assert {k: v.item() for k, v in values_in(model).items()} == pytest.approx(values)


@each_builder
def test_other_values_give_the_model_that_the_builder_would(name):
    (model, _), (other, values) = built(name), built(name, 1)
    changed = model.replace(**model._description.arrays(values))
    assert changed == other and changed._description is model._description


@each_builder
def test_each_series_may_have_its_own_values(name):
    models, values = zip(*(built(name, seed) for seed in range(3)), strict=True)
    stacked = {key: np.array([[own[key]] for own in values]) for key in values[0]}
    batch = models[0].replace(**models[0]._description.arrays(stacked))
    y = rk.simulate(batch, batch._system.steps or 20, seed=0).observations
    close(rk.loglik(batch, y), [rk.loglik(*pair) for pair in zip(models, y, strict=True)])
    for key, found in values_in(batch).items():
        close(found, stacked[key])


def test_a_fit_keeps_the_description():
    model = rk.structural(0.1, None, 0.1, 12, harmonics=2, ar=0.5)
    fitted = rk.fit(model, rk.simulate(model, 100, seed=0).observations).model
    found = values_in(fitted)
    close(found["seasonal"], fitted.transition_cov[2, 2])
    close(fitted.initial_cov[-1, -1], found["ar_variance"] / 0.75)


def test_matrices_of_another_form():
    model = rk.structural(1, 1, 1, 4)
    assert model.replace(transition=0.9 * model.transition)._description is None
    assert values_in(model.replace(transition_cov=np.eye(5) + 0.1)) is None
    two_sensors = model.replace(observation=np.eye(2, 5), observation_cov=1, observation_offset=0)
    assert values_in(two_sensors) is None


@pytest.mark.parametrize(
    ("model", "period"),
    [
        (rk.structural(1, 1, ar=[1.6, -0.9]), 0),
        (rk.structural(1, None, 1, (7, 365.25), harmonics=(None, 2)), 365.25),
        (rk.structural(1, 1, 1, 12, ar=0.5), 12),
        (rk.arma([0, 0, 0, 1]), 4),
        (rk.kinematic(2, 2), 0),
    ],
    ids=range(5),
)
def test_the_season_is_that_of_the_eigenvalues(model, period):
    by_hand = rk.Model(model.transition, model.observation, 1, 1)
    assert model._system.season == by_hand._system.season == period


def test_renamed_coefficients_still_take_future_regressors():
    model, y = rk.structural(regressors=X[:30]), np.arange(30.0)
    expected = rk.forecast(model, y, 10, regressors=X[30:]).mean
    renamed = model.replace(state_names=["base", "wet", "dry"])
    close(rk.forecast(renamed, y, 10, regressors=X[30:]).mean, expected)
    by_hand = rk.Model(**model._arguments())
    close(rk.forecast(by_hand, y, 10, regressors=X[30:]).mean, expected)


@each_builder
def test_files_and_pickles_keep_the_description(name, tmp_path):
    model, values = built(name)
    model.save(tmp_path / "first.json")
    for copy in (rk.Model.load(tmp_path / "first.json"), pickle.loads(pickle.dumps(model))):
        copy.save(tmp_path / "second.json")
        assert (tmp_path / "second.json").read_text() == (tmp_path / "first.json").read_text()
        assert copy.replace(**copy._description.arrays(values)) == model


@pytest.mark.parametrize("order", [0, 1, 3])
def test_a_kinematic_model_in_file_2_takes_other_step_lengths(order):
    model = rk.kinematic(2, order, 0.5)
    document = model._document() | {"version": 2, "dt": 0.5}
    del document["blocks"], document["stationary"]
    stream, lengths = rk.Stream(rk.Model._from_document(document)), np.linspace(0.2, 1, 9)
    y = np.random.default_rng(0).standard_normal((9, 2))
    close(stream.extend(y, dt=lengths).mean, rk.filter(rk.kinematic(2, order, lengths), y).mean)


@each_builder
def test_damaged_blocks_and_starts_are_refused_or_harmless(name, tmp_path):
    model, path = built(name)[0], tmp_path / "model.json"
    y, rng, refused = (
        np.ones((model._system.steps or 8, model.n_observed)),
        np.random.default_rng(0),
        0,
    )
    for _ in range(60):
        document = json.loads(json.dumps(model._document()))
        new = {key: document.pop(key) for key in ("blocks", "stationary")}
        mutate_document(new, rng)
        path.write_text(json.dumps(document | new))
        try:
            loaded = rk.Model.load(path)
        except ValueError as error:
            refused += 1
            assert "is damaged" in str(error)
        else:
            assert loaded == model and loaded._system.season == model._system.season
            assert np.isfinite(rk.loglik(loaded.replace(transition_cov=1), y))
    assert refused > 30
