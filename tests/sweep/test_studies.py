"""The studies in conf/, their methods, the stored format and the statistics."""

import json
import math
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from experiments.paper.tables import rechosen
from risa_torch import RISAModel
from risa_torch.datasets import Design, example, load_german_credit
from risa_torch.errors import InputError
from risa_torch.sweep import Batch, Dataset, store
from risa_torch.sweep.cell_rows import CellRows, match, statistic
from risa_torch.sweep.cells import Cell, expand
from risa_torch.sweep.config import composed, composing
from risa_torch.sweep.measures import sections
from risa_torch.sweep.methods import Default, PublishedRISA

VERSION_1 = Path(__file__).parents[1] / "experiments" / "results_v1.json"
CPU = torch.device("cpu")


def configured(*overrides):
    with composing():
        return expand(composed("config", *overrides))


@pytest.mark.parametrize(
    ("number", "cases", "sizes", "shares"),
    [
        (1, (1, 2, 3), (100, 200), (0.2, 0.4)),
        (2, (3,), (100, 200), (0.2, 0.4)),
        (3, (1, 2, 3), (100,), (0.2, 0.4)),
        (5, (3,), (300,), (0.4,)),
    ],
)
def test_a_study_holds_the_papers_designs(number, cases, sizes, shares):
    expected = [example(number, case=k, n=n, censoring=c) for k in cases for n in sizes for c in shares]
    assert [cell.design for cell in configured(f"study=example{number}", "method=bj")] == expected


def test_tau_is_varied_only_for_methods_that_have_it_and_example_2_is_shared():
    methods = "study.methods=[risa,bj]"
    second, fourth = ([cell.settings for cell in configured(f"study=example{k}", methods)] for k in (2, 4))
    assert len(fourth) == 4 * 3 + 4
    assert {settings["method"].get("tau") for settings in fourth} == {0.6725, 1.345, 2.0175, None}
    assert all(settings in fourth for settings in second)


def test_a_field_set_by_hand_is_not_varied():
    cells = configured("study=example4", "method=risa", "method.tau=1", "design.n=50")
    assert [(c.design.n, c.design.censoring, c.method.tau) for c in cells] == [(50, 0.2, 1), (50, 0.4, 1)]


def test_a_name_that_the_model_shares_reaches_it_only_in_full():
    cases = configured("study=example3", "method=default", "method.errors=normal", "design.censoring=0.2")
    assert [(c.design.errors, c.method.errors) for c in cases] == [
        (errors, "normal") for errors in ("normal", "heteroscedastic", "t3")
    ]
    assert {cell.method.start for cell in configured("study=example1_readings", "method=default")} == {None}
    axes = "+study.vary.method.errors=[normal,t3]", "+study.vary.network=[linear]", "+study.vary.cure=[0.2]"
    assert [
        (c.method.errors, c.method.network, c.design.cure, c.method.cure)
        for c in configured("design=trial", *axes)
    ] == [(errors, "linear", 0.2, "auto") for errors in ("normal", "t3")]


def test_a_study_can_list_the_trial_and_the_trial_needs_no_study():
    [alone], [listed] = configured("design=trial"), configured("study.designs=[trial]", "method=default")
    assert (alone.design.n, alone.labels["method"], listed.design.n) == (400, "default", 100)


def test_a_files_setting_keeps_its_folder_and_yields_to_a_key():
    stored = {"kind": "Default", "tau": 1.345, "n_groups": None, "options": {"selection": "mbic"}}
    assert configured("method=mbic")[0].settings["method"] == stored
    assert (
        configured("method=mbic", "method.tau=1.345")[0].settings["method"] != stored
    )  # the default is "auto"
    assert configured("method=mbic", "method.selection=likelihood")[0].method.selection == "likelihood"


def test_the_gpu_preset_asks_slurm_for_a_gpu_and_computes_on_it():
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    with composing():
        config = composed("config", "launcher=slurm_gpu")
    assert config.hydra.launcher._target_.endswith("SlurmLauncher")
    assert (config.hydra.launcher.gpus_per_node, config.device.name) == (1, "cuda")


@pytest.mark.filterwarnings("ignore::risa_torch.errors.RISAWarning")
@pytest.mark.parametrize(
    ("number", "settings"), [(1, {}), (1, {"start": "search"}), (2, {"tau": 0.6725, "fit_intercept": True})]
)
def test_the_batched_method_equals_the_published_model(number, settings):
    samples = [example(number, n=60).sample(seed) for seed in range(2)]
    batch = Batch(**{**vars(Batch.stack(samples, CPU)), "real": True})
    for sample, estimate in zip(samples, PublishedRISA(**settings)(batch), strict=True):
        model, order = RISAModel.published(**settings).fit(*sample.inputs), estimate.rho[:, 0].argsort()
        ours = [estimate.rho[order], estimate.rho_se[order], estimate.beta, estimate.beta_se]
        torch.testing.assert_close(ours, [model.rho_, model.rho_se_, model.beta_, model.beta_se_])


@pytest.mark.filterwarnings("ignore::risa_torch.errors.RISAWarning")
def test_the_batched_method_gives_the_published_shares_and_no_errors_for_bootstrap_copies():
    sample, method = example(1, case=1, n=100).sample(0), PublishedRISA(lambdas=[0.8])
    copies = replace(Dataset.of(sample), cluster=torch.arange(100))
    [found], model = (
        method(Batch.stack([sample], CPU)),
        RISAModel.published(lambdas=[0.8]).fit(*sample.inputs),
    )
    order = found.rho[:, 0].argsort()
    ours = [found.proportions[order], found.proportions_se[order]]
    torch.testing.assert_close(ours, [model.proportions_, model.proportions_se_], atol=1e-4, rtol=0)
    for one in (method, Default(selection="mbic")):
        [found] = one(Batch.stack([replace(copies, horizon=1.0)], CPU))
        assert (found.rho_se, found.beta_se, found.proportions_se, found.average) == (None,) * 4


def test_a_floor_applied_to_a_stored_path_equals_a_fit_on_the_shorter_grid():
    batch = Batch.stack([example(3, n=50).sample(seed) for seed in range(3)], CPU)
    wide, short = (PublishedRISA(lambdas=grid)(batch) for grid in ([0.1, 0.8, 2.0], [0.8, 2.0]))
    rows = [
        {"error": None, "n_groups": len(e.rho), "path": {k: v.tolist() for k, v in e.path.items()}}
        for e in wide
    ]
    outcome = CellRows(None, rows)
    assert (
        rechosen(outcome, 0.8).n_groups() == [len(estimate.rho) for estimate in short] != outcome.n_groups()
    )


@pytest.mark.skipif(not os.environ.get("RISA_DATA_DIR"), reason="set RISA_DATA_DIR to german.data's folder")
def test_german_credit_is_coded_as_stated_and_each_coding_sees_the_same_draw():
    whole = configured("study=german_credit", "method=risa", "design.n=1000")[0].design.sample(0)
    loans = load_german_credit()
    assert whole.z[:, 0].tolist() == (loans["checking_account"] != "A14").tolist()
    np.testing.assert_allclose(
        whole.x[:, 0], (loans["amount"] - loans["amount"].mean()) / loans["amount"].std()
    )
    designs = {cell.labels["reading"]: cell.design for cell in configured("study=german_credit_readings")}
    ours, reversed_ = designs["ours"].sample(3), designs["x indicators reversed"].sample(3)
    assert torch.equal(ours.time, reversed_.time)
    assert torch.equal(ours.x[:, 3:], 1 - reversed_.x[:, 3:])


def test_a_version_1_file_stays_readable_and_is_found_again(tmp_path):
    folder = tmp_path / "risa_oracle" / "48d3f4932164d484"
    folder.mkdir(parents=True)
    shutil.copy(VERSION_1, folder / "000000.json")
    cell = configured("study.methods=[risa_oracle]", "design.n=30")[0]
    rows = CellRows.read(cell, tmp_path, 100).rows
    assert [(row["replication"], row["n_groups"]) for row in rows] == [(0, 3), (1, 3)]
    assert rows[1]["environment"]["risa-torch"] == "0.1.0"
    again = cell.method(Batch.stack([cell.design.sample([cell.seed, 1])], CPU))[0]
    np.testing.assert_allclose(rows[1]["rho"], again.rho, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"version": 1', '"version": 3'), "format 3.*reads up to 2"),
        (lambda text: text[:200], "damaged.*Delete it"),
        (lambda text: text.replace('"n_groups": 3', '"n_groups": 4'), "damaged"),
        (lambda text: "[]", "damaged"),
    ],
    ids=["newer", "cut", "edited", "foreign"],
)
def test_a_newer_or_damaged_file_is_refused(tmp_path, change, message):
    (tmp_path / "000000.json").write_text(change(VERSION_1.read_text()))
    with pytest.raises(InputError, match=message):
        store.read_file(tmp_path / "000000.json")


def test_a_file_in_the_folder_of_other_settings_is_refused(tmp_path):
    shutil.copy(VERSION_1, tmp_path)
    with pytest.raises(InputError, match="other settings"):
        store.all_rows(tmp_path, {**json.loads(VERSION_1.read_text())["settings"], "seed": 1})


def test_monte_carlo_errors_agree_with_normal_theory():
    values = np.random.default_rng(0).normal(size=2000)
    factors = [statistic(name, values).error * math.sqrt(2000) for name in ("mean", "median", "sd")]
    assert factors == pytest.approx([1, math.sqrt(math.pi / 2), math.sqrt(0.5)], rel=0.25)


def test_groups_are_matched_one_to_one_where_there_are_enough():
    truth = np.array([[4.0], [0.0]])
    assert match(np.array([[-9.0], [1.9], [20.0]]), truth).ravel().tolist() == [1.9, -9]
    assert match(np.array([[1.0]]), truth).ravel().tolist() == [1, 1]


def test_summaries_equal_a_hand_calculation():
    fits = [([[-1.0], [4.0]], [3.0, 4.0]), ([[1.0]], [0.0, 0.0])]
    rows = [
        {"error": None, "n_groups": len(r), "rho": r, "beta": b, "converged": len(r) == 2} for r, b in fits
    ]
    outcome = CellRows(Cell({}, Design(rho=[[1], [-1]], beta=[0, 0]), None, 0), [*rows, {"error": "failed"}])
    assert outcome.correct().value == pytest.approx(1 / 3)
    assert outcome.rho_rmse().tolist() == pytest.approx([3 / math.sqrt(2)])
    assert outcome.rho_rmse(any_size=True).tolist() == pytest.approx([3 / math.sqrt(2), math.sqrt(2)])
    assert outcome.beta_rmse().tolist() == pytest.approx([5 / math.sqrt(2), 0])
    assert outcome.runs == "3, 1 failed, 1 unconverged"


def test_the_coverage_of_beta_and_the_error_of_the_shares_equal_a_hand_calculation():
    old = {"error": None, "n_groups": 2, "rho": [[-1.0], [1.0]], "beta": [0.1, 0.3], "converged": True}
    new = old | {"beta_se": [0.1, 0.1], "proportions": [0.6, 0.4], "proportions_se": [0.06, 0.04]}
    design = Design(rho=[[1], [-1]], beta=[0, 0], proportions=[0.3, 0.7])
    rows = [old, new, new | {"beta_se": [0.1, None]}]
    found = {
        one.name: one.found.value for one in sections(CellRows(Cell({}, design, None, 0), rows))["Estimates"]
    }
    names = "beta_coverage", "proportions_rmse", "proportions_coverage"
    assert [found[name] for name in names] == pytest.approx([0.75, 0.1, 0.5])
