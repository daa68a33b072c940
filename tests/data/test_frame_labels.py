import pandas as pd
import pytest
import torch

from risa_torch import InputError, RISAModel


@pytest.fixture(scope="module")
def frame(sample):
    return pd.DataFrame(torch.column_stack(sample.inputs).numpy(), columns=["z", "a", "b", "died", "days"])


@pytest.fixture(scope="module")
def model(frame):
    return RISAModel(n_groups=1).fit(frame["z"], frame[["a", "b"]], frame["died"], frame["days"])


def test_reordered_columns_are_matched_by_label_even_after_saving(model, frame, tmp_path):
    model.save(tmp_path / "model")
    expected = model(frame["z"], frame[["a", "b"]].to_numpy())
    for fitted in (model, RISAModel.load(tmp_path / "model")):
        assert torch.equal(fitted(frame["z"], frame[["b", "a"]]), expected)


def test_other_labels_go_by_position_unless_a_known_one_is_out_of_place(model, frame):
    x = frame[["a", "b"]]
    assert torch.equal(model(frame["z"], x.add_prefix("new ").set_axis(x.index + 1000)), model(frame["z"], x))
    with pytest.raises(InputError, match=r"x has the columns \['b', 'days'\]"):
        model(frame["z"], frame[["b", "days"]])


@pytest.mark.parametrize("name", ["x", "event", "time", "w", "entry", "lower", "case_weights", "cluster"])
def test_rows_in_another_order_are_refused_by_fit(frame, name):
    given = {"z": frame["z"], "x": frame[["a", "b"]], "event": frame["died"], "time": frame["days"]}
    with pytest.raises(InputError, match=f"{name} has the rows of z in another order"):
        RISAModel().fit(**given | {name: given.get(name, frame["days"])[::-1]})


def test_rows_in_another_order_are_refused_by_predictions(model, frame):
    z, x, turned = frame["z"], frame[["a", "b"]], frame[::-1]
    for call in (
        lambda: model(z, x[::-1]),
        lambda: model.log_likelihood(z, x, turned["died"], turned["days"]),
        lambda: model.predict_mean(z, x, after=turned["days"]),
        lambda: model.predict_effect(z, turned["z"], x),
    ):
        with pytest.raises(InputError, match="in another order"):
            call()
