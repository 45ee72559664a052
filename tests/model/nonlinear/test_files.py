"""A nonlinear model is data: it is stored whole, and no stored one is trusted."""

import copy
import json
import pickle

import pytest
from nonlinear_twin import PROBLEMS, full_model, observed

import robustkf as rk


@pytest.mark.parametrize("model", [full_model(), PROBLEMS["radar"].model()])
def test_a_model_comes_back_whole_without_its_functions(model, tmp_path):
    model.save(tmp_path / "m.json")
    json.loads((tmp_path / "m.json").read_text(), parse_constant=pytest.fail)
    y = observed(model, 2)
    for twin in (
        rk.NonlinearModel.load(tmp_path / "m.json"),
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
        model.replace(),
    ):
        assert twin == model and hash(twin) == hash(model) and repr(twin) == repr(model)
        assert twin._document() == model._document()
        assert (rk.smooth(twin, y).mean == rk.smooth(model, y).mean).all()
    assert model != model.replace(transition=lambda x: x) and model != model.replace(angles=[0])
    stream = pickle.loads(pickle.dumps(rk.Stream(model, series=2)))
    assert stream.model == model


def test_each_kind_of_model_names_the_other(tmp_path):
    rk.structural().save(tmp_path / "linear.json")
    full_model().save(tmp_path / "other.json")
    with pytest.raises(ValueError, match="holds a NonlinearModel.*NonlinearModel.load"):
        rk.Model.load(tmp_path / "other.json")
    with pytest.raises(ValueError, match=" Model.load"):
        rk.NonlinearModel.load(tmp_path / "linear.json")


@pytest.mark.parametrize(
    "node", [["state", 3], ["input", 2], ["parameter", "x"], ["sin", 10**6], ["sin", -1], ["sin"]]
)
def test_a_node_must_stay_within_the_model(node, tmp_path):
    document = full_model()._document()
    document["transition"]["nodes"][-1] = node
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="damaged.*transition"):
        rk.NonlinearModel.load(tmp_path / "m.json")
