"""The hazard ratio and its tests, against lifelines."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from lifelines.statistics import logrank_test

from risa_torch import InputError, RISAFitter, RISAModel
from risa_torch.search.cox import Cox, RiskSets

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")


def trial(n=300, seed=0, *, tied=False):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"a": rng.integers(0, 2, n), "age": rng.normal(60, 9, n), "sex": rng.integers(0, 2, n)})
    failure = 10 * rng.exponential(size=n) * np.exp(0.5 * df.a - 0.04 * (df.age - 60))
    end = rng.uniform(2, 40, n)
    df["e"], df["t"] = failure <= end, np.minimum(failure, end)
    return df.assign(t=np.ceil(df.t)) if tied else df


def fitted(df, z="a", **study):
    model = RISAModel(n_groups=1, errors="weibull")
    names = {"z": z.split(), "x": ["age", "sex"]}
    return model.fit(df[z.split()], df[["age", "sex"]], df.e, df.t, names=names, **study)


def cox(df, formula="a + age + sex", **options):
    found = CoxPHFitter().fit(df, "t", "e", formula=formula, fit_options={"precision": 1e-10}, **options)
    return found.summary.loc["a", ["exp(coef)", "exp(coef) lower 95%", "exp(coef) upper 95%", "p"]].tolist()


def row(found, group="all"):
    return pytest.approx(found.table.loc[group].tolist(), abs=2e-4)


@pytest.mark.parametrize("tied", [False, True])
def test_the_ratio_and_the_log_rank_test_match_lifelines(tied):
    df = trial(tied=tied)
    found = fitted(df).hazard_ratio("sex")
    assert list(found.table.columns) == ["estimate", "lower", "upper", "p"]
    assert cox(df) == row(found)
    assert cox(df[df.sex == 1], "a + age") == row(found, 1)
    rank = logrank_test(df.t[df.a == 0], df.t[df.a == 1], df.e[df.a == 0], df.e[df.a == 1])
    assert (found.log_rank.statistic, found.log_rank.p) == pytest.approx((rank.test_statistic, rank.p_value))
    logs = np.log(found.table.loc[[0, 1]])
    gap = logs.estimate.diff().iloc[1] ** 2 / (((logs.upper - logs.estimate) / 1.959964) ** 2).sum()
    assert found.interactions.loc["sex", "statistic"] == pytest.approx(gap, rel=1e-5)


def test_entry_counts_competing_events_and_times_of_zero():
    df, rng = trial(tied=True), np.random.default_rng(1)
    late = df.assign(entry=np.floor(df.t * rng.uniform(0, 0.8, len(df))))
    assert cox(late, entry_col="entry") == row(fitted(late, entry=late.entry).hazard_ratio())
    counts = rng.integers(1, 4, len(df))
    repeated = df.loc[df.index.repeat(counts)].reset_index()
    assert cox(repeated) == row(fitted(df, counts=counts).hazard_ratio())
    assert cox(df) == row(fitted(df, competing=~df.e & (df.t < 15)).hazard_ratio())
    assert cox(df) == row(fitted(df.assign(t=df.t - 1)).hazard_ratio())


def test_weights_and_clusters_give_robust_limits():
    df = trial().assign(v=np.random.default_rng(1).uniform(1, 9, 300), home=np.arange(300) // 3)
    assert cox(df, weights_col="v", robust=True) == row(fitted(df, case_weights=df.v).hazard_ratio())
    assert cox(df, cluster_col="home") == row(fitted(df, cluster=df.home).hazard_ratio())


def test_copies_within_a_cluster_add_no_evidence():
    df = trial()
    copies = pd.concat([df] * 3).reset_index()
    once, thrice = fitted(df).hazard_ratio(), fitted(copies, cluster=copies["index"]).hazard_ratio()
    assert thrice.log_rank.statistic == pytest.approx(once.log_rank.statistic, rel=0.15)
    assert thrice.proportional_hazards.p == pytest.approx(once.proportional_hazards.p, abs=0.05)


def test_a_late_effect_is_not_proportional():
    df = trial(600)
    df["t"] = df.t.where((df.a == 0) | (df.t < 4), 4 + 4 * (df.t - 4))
    found = fitted(df).hazard_ratio().proportional_hazards
    # lifelines has only an approximation, so this is the score test from the partial likelihood itself.
    x, t = torch.tensor(df[["a", "age", "sex"]].to_numpy(float)), torch.tensor(df.t.to_numpy())
    failing = torch.tensor(df[df.e].sort_values("t").index)
    ranks = torch.arange(len(failing))

    def likelihood(slopes):
        logs = x @ slopes[:3] + slopes[3] * ranks[:, None] * x[:, 0]
        return (logs[ranks, failing] - logs.masked_fill(t < t[failing, None], -math.inf).logsumexp(1)).sum()

    null = torch.tensor([*CoxPHFitter().fit(df, "t", "e").params_, 0.0], dtype=torch.float64)
    score, hessian = torch.func.grad(likelihood)(null), torch.func.hessian(likelihood)(null)
    assert found.p < 0.01
    assert found.statistic == pytest.approx(float(-score @ hessian.inverse() @ score), rel=1e-3)


def test_arms_are_compared_in_pairs_and_a_dose_by_the_unit():
    df = trial().assign(b=lambda df: (df.index % 3 == 0) * 1, a=lambda df: df.a * (df.index % 3 > 0))
    assert cox(df[df.b == 0]) == row(fitted(df, "a b").hazard_ratio())
    assert cox(df) == row(fitted(df.assign(a=50 + 50 * df.a)).hazard_ratio())
    dosed = df.assign(a=df.a * 2.5 + df.b)
    assert cox(dosed) == row(fitted(dosed).hazard_ratio())


def test_a_ratio_is_undetermined_only_where_an_arm_has_no_event():
    df = trial()
    df["e"] &= (df.sex == 0) | (df.a == 0)
    table = fitted(df).hazard_ratio("sex").table
    assert math.isnan(table.estimate[1]) and table.loc[1, ["lower", "upper"]].tolist() == [0, math.inf]
    df["e"] &= df.sex == 0  # The covariate's slope is infinite, and its other level decides.
    assert cox(df[df.sex == 0], "a + age") == row(fitted(df).hazard_ratio())


def test_a_small_subgroup_takes_the_covariates_slopes_from_all():
    df = trial()
    table, small = fitted(df).hazard_ratio(df.index < 12).table, df[:12]
    risks = np.exp(small[["age", "sex"]] @ CoxPHFitter().fit(df, "t", "e").params_[["age", "sex"]])
    risks = (risks * table.estimate[True] ** small.a).to_numpy()
    at_risk = small.t.to_numpy() >= small.t[small.e].to_numpy()[:, None]
    expected = at_risk @ (risks * small.a.to_numpy()) / (at_risk @ risks)
    assert expected.sum() == pytest.approx(small.a[small.e].sum(), abs=1e-3)


def test_intervals_are_refused():
    df = trial(tied=True)
    with pytest.raises(InputError, match="known only to intervals"):
        fitted(df, lower=df.t - 1).hazard_ratio()


def test_the_fitter_names_columns():
    df = trial().assign(arm=lambda df: df.a.map({0: "control", 1: "drug"}), old=lambda df: df.age > 60)
    fitter = RISAFitter(n_groups=1, errors="weibull").fit(df, "t", "e", varying="arm", common="age + sex")
    found = fitter.hazard_ratio(["sex", "old"])
    assert list(found.table.index) == ["all", "sex = 0", "sex = 1", "old = False", "old = True"]
    assert cox(df[df.old]) == row(found, "old = True")


def test_start_stop_rows_within_strata_match_lifelines():
    df = trial(tied=True).assign(id=range(300), site=np.arange(300) % 7, start=0.0)
    first, later = df.assign(t=df.t.clip(upper=3), e=df.e & (df.t <= 3), a=0), df[df.t > 3].assign(start=3.0)
    rows = pd.concat([first, later], ignore_index=True)
    theirs = CoxTimeVaryingFitter().fit(rows, "e", "start", "t", id_col="id", strata="site").summary
    start, stop, event, site = (torch.tensor(rows[name].to_numpy()) for name in ("start", "t", "e", "site"))
    sets = RiskSets.of(start, stop, event, torch.ones_like(stop), site)
    ours = Cox.of(sets, torch.tensor(rows[["a", "age", "sex"]].to_numpy(float)).T)
    assert [ours.log_ratio, ours.variance**0.5] == pytest.approx(
        theirs.loc["a"].iloc[[0, 2]].tolist(), abs=1e-4
    )
