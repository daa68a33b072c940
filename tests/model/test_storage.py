import copy
import inspect
import io
import json
import os
import pickle
from pathlib import Path

import pandas as pd
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from risa_torch import InputError, NotFittedError, RISAFitter, RISAMixtureLoss, RISAModel
from risa_torch.datasets import example
from risa_torch.model import storage

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")
FIXTURES = Path(__file__).parent / "version1"


@pytest.fixture(scope="module", params=[RISAModel, RISAModel.published])
def model(request):
    return request.param(lambdas=torch.tensor([0.8, 1.0, 2.0])).fit(
        *example(1, case=2, n=211).sample(0).inputs
    )


def assert_same(first, second, sample):
    assert torch.equal(first.log_likelihood(*sample.inputs), second.log_likelihood(*sample.inputs))
    assert (first.diagnostics_, first.lambda_) == (second.diagnostics_, second.lambda_)
    for table in (
        lambda m: m.summary,
        lambda m: m.selection_,
        lambda m: m.path_.to_frame(),
        RISAModel.contrasts,
    ):
        pd.testing.assert_frame_equal(table(first), table(second))


def test_a_saved_model_comes_back_without_its_subjects(model, sample, tmp_path):
    model.save(tmp_path / "m", metadata={"study": "α"})
    loaded = RISAModel.load(tmp_path / "m")
    assert_same(model, loaded, sample)
    assert loaded.metadata_ == {"study": "α"} and loaded.selection == model.selection
    assert not any(211 in value.shape for value in safetensors.torch.load_file(tmp_path / "m").values())
    with pytest.raises(NotFittedError, match="subjects=True"):
        _ = loaded.labels_
    with pytest.raises(NotFittedError, match="Fit it again"):
        loaded.test_homogeneity()
    assert loaded.fit(*sample.inputs).n_subjects_ == 200


def test_subjects_are_stored_when_asked(model, tmp_path):
    model.save(tmp_path / "m", subjects=True)
    assert torch.equal(RISAModel.load(tmp_path / "m").membership_, model.membership_)


def test_pickle_deepcopy_and_state_dict_keep_the_fit(model, sample):
    buffer, fresh = io.BytesIO(), torch.nn.ModuleDict({"head": RISAModel()})
    torch.save(torch.nn.ModuleDict({"head": model}).state_dict(), buffer)
    buffer.seek(0)
    fresh.load_state_dict(torch.load(buffer, weights_only=True))
    for other in (fresh["head"], copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_same(model, other, sample)
        assert torch.equal(other.labels_, model.labels_)


def test_an_incomplete_state_dict_is_refused(model):
    state = model.state_dict()
    del state["rho_"]
    with pytest.raises(RuntimeError, match=r"Missing key.*rho_"):
        RISAModel().load_state_dict(state)


def test_an_own_loss_is_not_stored_and_does_not_stop_loading(sample, tmp_path):
    RISAModel.published(loss=lambda r: r.square()).fit(*sample.inputs).save(tmp_path / "m")
    loaded = RISAModel.load(tmp_path / "m")
    assert loaded(sample.z, sample.x).isfinite().all()
    with pytest.raises(InputError, match="own loss"):
        loaded.fit(*sample.inputs)


@given(where=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_any_damaged_byte_or_truncation_is_a_clear_error(tmp_path_factory, where, cut):
    content = bytearray((FIXTURES / "likelihood.safetensors").read_bytes())
    content[position := int(where * len(content))] ^= 0x55
    path = tmp_path_factory.mktemp("damaged") / "m"
    path.write_bytes(content[:position] if cut else content)
    with pytest.raises(InputError, match="damaged"):
        RISAModel.load(path)


def test_a_pickle_is_refused_without_being_run(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "m").write_bytes(pickle.dumps(Marker()))
    with pytest.raises(InputError, match="not a RISA model"):
        RISAModel.load(tmp_path / "m")
    assert not (tmp_path / "ran").exists()


def test_a_newer_file_asks_for_an_upgrade(model, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "VERSION", 99)
        model.save(tmp_path / "m")
    with pytest.raises(InputError, match=r"version 99, newer .* Upgrade"):
        RISAModel.load(tmp_path / "m")


def test_a_failed_save_keeps_the_earlier_file(model, tmp_path, monkeypatch):
    (tmp_path / "m").write_text("earlier")

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        model.save(tmp_path / "m")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("name", ["likelihood", "published"])
def test_version_1_files_predict_what_they_did_when_written(name):
    """The files are a released format: never write them again."""
    stored = json.loads((FIXTURES / "expected.json").read_text())
    fitter = RISAFitter.load(FIXTURES / f"{name}.safetensors")
    survival = fitter.predict_survival_function(pd.DataFrame(stored["rows"]), times=stored["times"])
    assert survival.to_numpy().ravel().tolist() == pytest.approx(stored[name]["survival"], abs=1e-9)
    assert fitter.summary["se(coef)"].tolist() == pytest.approx(stored[name]["se"])
    assert fitter.model_.selection_["chosen"].idxmax() == fitter.n_groups_ == stored[name]["n_groups"]


@pytest.mark.parametrize("name", ["rho_", "n_groups_", "summary", "path_", "diagnostics_", "selection_"])
def test_an_unfitted_model_says_so(name):
    assert not hasattr(RISAModel(), name)
    with pytest.raises(NotFittedError, match="call fit first"):
        getattr(RISAModel(), name)


def test_a_state_dict_of_version_1_loads_whole(sample):
    """The file is a released format: never write it again."""
    state, model = safetensors.torch.load_file(FIXTURES / "state_dict.safetensors"), RISAModel()
    expected = {name: state.pop(name) for name in ("survival", "log_likelihood")}
    model.load_state_dict(state)
    z, x, event, time = (value[:5] for value in sample.inputs)
    torch.testing.assert_close(model.predict_survival(z, x, [0.5, 2], w=x[:, 1]), expected["survival"])
    torch.testing.assert_close(model.log_likelihood(z, x, event, time, w=x[:, 1]), expected["log_likelihood"])
    assert all(
        torch.equal(model.state_dict()[name], value)
        for name, value in state.items()
        if name != "_extra_state" and not value.isnan().any()
    )
    assert model.cured_ == 0 and model.varies_.all() and model.rivals_.empty and model.spread_.any()


def test_every_fitted_attribute_has_a_type_and_a_docstring(fitted):
    shown = {
        name: value
        for name, value in inspect.getmembers(RISAModel)
        if isinstance(value, property) and name[0] != "_"
    }
    assert all(value.__doc__ and "return" in value.fget.__annotations__ for value in shown.values())
    for name in ("rho_", "n_groups_", "converged_", "path_"):
        assert isinstance(getattr(fitted, name), shown[name].fget.__annotations__["return"])


@pytest.mark.parametrize("name", ["shaped", "marked", "one_group"])
def test_version_2_files_predict_what_they_did_when_written(name):
    """The files are a released format: never write them again."""
    folder = FIXTURES.with_name("version2")
    stored = json.loads((folder / "expected.json").read_text())
    fitter, rows = RISAFitter.load(folder / f"{name}.safetensors"), pd.DataFrame(stored["rows"])
    survival = fitter.predict_survival_function(rows, times=stored["times"])
    assert survival.to_numpy().ravel().tolist() == pytest.approx(stored[name]["survival"], abs=1e-9)
    assert fitter.predict_effect(rows, horizon=20).to_numpy().ravel().tolist() == pytest.approx(
        stored[name]["effects"], rel=1e-5
    )
    assert fitter.summary["se(coef)"].tolist() == pytest.approx(stored[name]["se"])
    model, bound = fitter.model_, fitter.model_.effect_bound_
    assert [model.n_groups_, model.errors_, len(model.rivals_)] == stored[name]["model"]
    assert name != "one_group" or model._fit.estimate.tilt.all()  # which only this version has
    assert (bound and bound.item()) == pytest.approx(stored[name]["bound"])


@pytest.mark.parametrize("name", ["linear", "mlp", "own"])
def test_version_3_files_predict_what_they_did_when_written(name):
    """The files are a released format: never write them again."""
    folder, nn = FIXTURES.with_name("version3"), torch.nn
    stored = json.loads((folder / "expected.json").read_text())
    network = (lambda: nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1))) if name == "own" else None
    fitter = RISAFitter.load(folder / f"{name}.safetensors", network=network)
    survival = fitter.predict_survival_function(pd.DataFrame(stored["rows"]), times=stored["times"])
    assert survival.to_numpy().ravel().tolist() == pytest.approx(stored[name]["survival"], abs=1e-5)
    assert fitter.summary["se(coef)"].tolist() == pytest.approx(stored[name]["se"])


@pytest.mark.parametrize("name", ["recoded", "adjusted", "clustered"])
def test_version_4_files_predict_what_they_did_when_written(name):
    """The files are a released format: never write them again."""
    folder = FIXTURES.with_name("version4")
    stored = json.loads((folder / "expected.json").read_text())
    fitter, rows = RISAFitter.load(folder / f"{name}.safetensors"), pd.DataFrame(stored["rows"])
    found = {
        "survival": fitter.predict_survival_function(rows, times=stored["times"]),
        "effects": fitter.predict_effect(rows, horizon=10),
        "lower": fitter.summary["coef lower 95%"],
    }
    for key, values in found.items():
        assert values.to_numpy().ravel().tolist() == pytest.approx(stored[name][key], rel=1e-5)


@pytest.mark.parametrize("name", ["hazards", "recurrent"])
def test_version_4_files_keep_their_transformation_and_strata(name):
    """The files are a released format: never write them again."""
    folder = FIXTURES.with_name("version4")
    stored = json.loads((folder / "transformed.json").read_text())
    fitter, rows = RISAFitter.load(folder / f"{name}.safetensors"), pd.DataFrame(stored["rows"])
    survival = fitter.predict_survival_function(rows, times=stored["times"]).to_numpy().ravel()
    assert fitter.model_.proportional_ == "hazards"
    assert survival.tolist() == pytest.approx(stored[name]["survival"], rel=1e-5)
    assert fitter.model_.ratios_["coef lower 95%"].tolist() == pytest.approx(stored[name]["lower"], rel=1e-5)


def test_a_losss_state_of_version_3_gives_the_loss_that_it_did():
    """The file is a released format: never write it again."""
    state = safetensors.torch.load_file(FIXTURES.with_name("version3") / "loss.safetensors")
    expected, time = state.pop("losses"), torch.tensor([0.5, 2, 8])
    loss = RISAMixtureLoss([0, 0], errors="flexible", cure=True, spread="by_group", reduction="none").double()
    loss.load_state_dict(state)
    torch.testing.assert_close(loss(torch.ones(3), torch.zeros(3), time < 5, time), expected)


def test_a_users_own_buffers_and_children_move_and_load_with_the_model(fitted):
    def extended(model):
        model.head = torch.nn.Linear(1, 1, dtype=torch.float64)
        model.register_buffer("mine", torch.zeros(2, dtype=torch.float64))
        return model

    model, fresh = extended(copy.deepcopy(fitted)), extended(RISAModel())
    model.mine += 1
    fresh.load_state_dict(model.state_dict())
    assert torch.equal(fresh.head.weight, model.head.weight) and fresh.mine.all() and fresh.n_groups_ == 3
    assert {value.dtype for value in (model.float().head.weight, model.mine, model.rho_)} == {torch.float32}


def test_an_assigned_coefficient_takes_effect_everywhere(fitted, sample):
    model = copy.deepcopy(fitted)
    model.beta_ = model.beta_ * 0
    assert not model.beta_.any() and not model.state_dict()["beta_"].any()
    torch.testing.assert_close(model(sample.z, sample.x), fitted(sample.z, sample.x * 0))


MODEL_FILES = [
    path
    for path in sorted(FIXTURES.parent.glob("version*/*.safetensors"))
    if path.stem not in ("state_dict", "loss")
]


@pytest.mark.parametrize("path", MODEL_FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_file_of_any_version_loses_no_tensor_or_fact_when_it_is_saved_again(path, tmp_path):
    RISAModel.load(path).save(tmp_path / "m", subjects=True)
    (tensors, document), (new_tensors, new) = map(storage.read_model, (path, tmp_path / "m"))
    torch.testing.assert_close(
        {name: new_tensors[name] for name in tensors}, tensors, rtol=0, atol=0, equal_nan=True
    )

    def holds(new, old):
        if isinstance(old, dict):
            return all(holds(new[name], value) for name, value in old.items())
        return len(new) == len(old) and all(map(holds, new, old)) if isinstance(old, list) else new == old

    assert holds(new["facts"], document["facts"])
