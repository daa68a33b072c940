"""Strata in the model, the average effect, the hazard ratio, predictions and files."""

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import CoxPHFitter
from scipy.special import expit

from risa_torch import InputError, RISAFitter, RISAModel, RISAWarning
from risa_torch.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")
PLAIN = {"n_groups": 1, "errors": "weibull"}


def study(sites, size, *, confounding=1.0, spread=0.7, effect=0.0, seed=0):
    """Better sites treat more often, and have younger subjects."""
    rng, n = np.random.default_rng(seed), sites * size
    site = np.arange(n) % sites
    level = rng.normal(size=sites)[site]
    age = rng.normal(size=n) - level / 2
    a = rng.random(n) < expit(confounding * level)
    failure = np.exp(spread * level - 0.3 * age + effect * a) * rng.exponential(size=n) ** 0.7
    end = rng.uniform(0.3, 5, n)
    columns = {"a": a * 1, "age": age, "noise": rng.normal(size=n), "site": site, "level": level}
    return pd.DataFrame(columns | {"e": failure <= end, "t": np.minimum(failure, end)})


def fitted(df, settings=PLAIN, **options):
    return RISAModel(**settings).fit(df[["a"]], df[["age"]], df.e, df.t, **{"strata": df.site} | options)


@pytest.mark.parametrize(("sites", "size"), [(60, 12), (120, 12), (150, 10), (600, 3)])
def test_sites_that_confound_leave_no_effect(sites, size):
    df = study(sites, size)
    pooled, model = fitted(df, strata=None), fitted(df, {})
    assert pooled.rho_ > 3 * pooled.rho_se_ and pooled.average_effect(1).effects[0].lower > 0
    assert model.n_groups_ == 1 and abs(model.rho_) < 2.5 * model.rho_se_
    assert abs(model.beta_ + 0.3) < 3 * model.beta_se_
    assert all(abs(row.estimate) < 2.5 * row.se for row in model.average_effect(1).effects)


@pytest.mark.parametrize("sites", [2, 3, 8])
def test_few_large_strata_are_like_indicators(sites):
    df = study(sites, 1200 // sites, effect=0.4)
    model, x = fitted(df), np.column_stack([df.age, np.eye(sites)[df.site][:, 1:]])
    plain = RISAModel(**PLAIN).fit(df.a, x, df.e, df.t)
    assert abs(model.rho_ - plain.rho_) < 0.1 * plain.rho_se_
    torch.testing.assert_close(model.rho_se_, plain.rho_se_, rtol=0.03, atol=0)
    ours, theirs = (one.average_effect(1).effects[0] for one in (model, plain))
    assert abs(ours.estimate - theirs.estimate) < 0.5 * theirs.se
    assert ours.se == pytest.approx(theirs.se, rel=0.1)


@pytest.mark.parametrize("sites", [2, 4, 25])
def test_a_level_does_not_give_away_the_subjects_own_time(sites):
    """Beside indicators of the strata, a mean that leaves a subject out is a function of its outcome."""
    df = study(sites, 20, confounding=0, seed=1)
    x = np.column_stack([df.age, np.eye(sites)[df.site][:, 1:]])
    with_strata, plain = (RISAModel(**PLAIN).fit(df.a, x, df.e, df.t, strata=one) for one in (df.site, None))
    torch.testing.assert_close(with_strata.sigma_, plain.sigma_)
    by_site = fitted(df).average_effect(0.5, by=df.site.astype("category")).table.loc["rmst"]
    assert by_site.se.drop("all").median() > 0.5 * sites**0.5 * by_site.se["all"]


def test_a_covariate_of_the_stratum_keeps_its_effect():
    df = study(100, 12)
    model = RISAModel(**PLAIN).fit(df.a, df[["age", "level"]], df.e, df.t, strata=df.site)
    assert model.beta_.tolist() == pytest.approx([-0.3, 0.7], abs=0.07)
    assert model.covariance_.shape == (3, 3) and len(model.summary.loc["common"]) == 3


def test_the_hazard_ratio_matches_stratified_cox_regression():
    df = study(40, 10, effect=0.4).assign(t=lambda df: np.ceil(10 * df.t))
    theirs = CoxPHFitter().fit(df, "t", "e", formula="a + age", strata="site").summary.loc["a"]
    theirs = theirs[["exp(coef)", "exp(coef) lower 95%", "exp(coef) upper 95%", "p"]].tolist()
    assert fitted(df).hazard_ratio().table.loc["all"].tolist() == pytest.approx(theirs, abs=2e-4)


def test_the_log_rank_test_of_pairs_is_the_sign_test():
    df = study(200, 2).assign(a=np.arange(400) // 200, e=True)
    later = int((df.t[200:].to_numpy() > df.t[:200].to_numpy()).sum())
    assert fitted(df).hazard_ratio().log_rank.statistic == pytest.approx((later - 100) ** 2 / 50)


def test_a_sites_own_baseline_is_no_modifier_but_a_real_one_is_found():
    df = study(80, 10)
    model = fitted(df, {}, w=df[["level", "noise"]])
    assert not model.test_modifiers().rejects and model.validate().p_value > 0.05
    df["t"] *= np.where((df.noise > 0) & (df.a == 1), 3, 1)
    model = fitted(df, {}, w=df[["level", "noise"]])
    assert model.test_modifiers().modifiers[0].p < 0.01 and model.validate().p_value < 0.01


def test_results_depend_on_neither_the_labels_nor_the_order_nor_counts():
    df = study(30, 10)
    other = df.sample(frac=1, random_state=0).assign(site=lambda df: "s" + (99 - df.site).astype(str))
    counts = 1 + np.arange(300) % 2
    for one, two in (
        (fitted(df), fitted(other)),
        (fitted(df, counts=counts), fitted(df.loc[df.index.repeat(counts)])),
    ):
        torch.testing.assert_close(one.rho_, two.rho_)
        pd.testing.assert_frame_equal(one.average_effect(1).table, two.average_effect(1).table, atol=1e-4)


def test_copies_within_a_cluster_do_not_predict_each_other():
    df = study(60, 10)
    copies = pd.concat([df] * 3).reset_index()
    once, thrice = fitted(df), fitted(copies, cluster=copies["index"])
    torch.testing.assert_close(thrice.sigma_, once.sigma_, rtol=0.03, atol=0)


def test_predictions_know_the_fitted_strata_after_saving_too(tmp_path):
    df = study(40, 25)
    model, new = fitted(df, competing=~df.e & (df.t < 2)), df[:40].assign(a=0, age=0.0)
    inputs = new[["a"]], new[["age"]]
    known = model.predict_median(*inputs, strata=new.site)
    assert np.corrcoef(known.log(), new.level)[0, 1] > 0.9
    average = model.predict_median(*inputs)
    torch.testing.assert_close(model.predict_median(*inputs, strata=new.site + 100), average)
    assert abs((average / known).log().mean()) < 0.01
    assert model.average_effect(1).fitted[-1].se < 0.1
    model.save(tmp_path / "model")
    loaded = RISAModel.load(tmp_path / "model")
    for labels in (new.site * 1.0, new.site.astype(str), torch.tensor(new.site.tolist())):
        torch.testing.assert_close(loaded.predict_median(*inputs, strata=labels), known)
    incidences = (one.predict_incidence(*inputs, [1], strata=new.site) for one in (model, loaded))
    torch.testing.assert_close(*incidences)


def test_bad_strata_are_refused():
    df = study(10, 20)
    with pytest.raises(InputError, match=r"No stratum has two values.*as clusters"):
        RISAModel().fit(np.column_stack([df.site % 2, df.age]), None, df.e, df.t, strata=df.site)
    with pytest.raises(InputError, match="strata is missing in row 0"):
        fitted(df, strata=df.site.where(df.index > 0))
    with pytest.raises(InputError, match="strata"):
        fitted(df, {"selection": "mbic"})
    with pytest.raises(InputError, match="fitted without strata"):
        fitted(df, strata=None).predict_median(df.a, df.age, strata=df.site)
    with pytest.raises(InputError, match="differ in length"):
        fitted(df).predict_median(df.a, df.age, strata=df.site[:3].tolist())
    torch.testing.assert_close(fitted(df, strata=[1] * 200).rho_, fitted(df, strata=None).rho_)


def test_tables_and_the_command_take_strata(tmp_path, capsys, blank_figures):
    df = study(120, 8).assign(site=lambda df: "site " + df.site.astype(str))
    df.to_csv(file := tmp_path / "sites.csv", index=False)
    flags = "--time t --event e --varying a --common age --strata site --groups 1 --errors weibull"
    assert main(["fit", str(file), *flags.split(), "--out", str(tmp_path / "out")]) == 0
    assert "within the strata of site" in " ".join(capsys.readouterr().out.split())
    fitter, model = RISAFitter.load(next((tmp_path / "out").glob("*.safetensors"))), fitted(df)
    expected = model.predict_median(df[["a"]], df[["age"]], strata=df.site)
    assert fitter.predict_median(df).tolist() == pytest.approx(expected.tolist())
    assert fitter.predict_effect(df, horizon=1).survival_difference.nunique() > 900
    assert fitter.score(df, "concordance_index") > 0.7
    with pytest.warns(RISAWarning, match="'site' is new or missing in rows 0, 1"):
        new = fitter.predict_median(df[:2].assign(site=["elsewhere", None]))
    with pytest.warns(RISAWarning, match="lack the fit's strata"):
        pd.testing.assert_series_equal(fitter.predict_median(df[:2].drop(columns="site")), new)


def test_the_hazard_ratio_ignores_all_that_differs_between_strata_alone():
    df = study(40, 10, effect=0.4).assign(e=lambda df: df.e & (df.site > 2))
    shifted = df.assign(age=df.age + 100 * df.level)
    model = RISAModel(**PLAIN).fit(df.a, shifted[["age", "level"]], df.e, df.t, strata=df.site)
    pd.testing.assert_frame_equal(model.hazard_ratio().table, fitted(df).hazard_ratio().table, atol=1e-4)
