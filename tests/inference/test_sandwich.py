"""Standard errors and limits with clusters and small arms, against the closed forms of a linear model."""

import numpy as np
import pytest
from scipy import linalg, stats

from risa_torch import RISAModel


def clustered(clusters, size, treated, columns=0, seed=0):
    """Uncensored log-normal times, with a treatment and a random effect for each cluster."""
    rng, cluster = np.random.default_rng(seed), np.arange(clusters).repeat(size)
    z, x = (cluster < treated) * 1.0, rng.normal(size=(len(cluster), columns))
    y = 0.5 * z + x.sum(1) + rng.normal(size=clusters)[cluster] + rng.normal(size=len(cluster))
    return {"z": z, "x": x if columns else None, "event": z >= 0, "time": np.exp(y), "cluster": cluster}


def fit(data):
    return RISAModel(n_groups=1, errors="normal").fit(**data)


@pytest.mark.parametrize(("clusters", "size"), [(200, 5), (8, 25)])
def test_clustered_errors_are_those_of_cr2(clusters, size):
    data = clustered(clusters, size, clusters // 2, columns=6)
    design, y = np.column_stack([data["z"], np.ones(clusters * size), data["x"]]), np.log(data["time"])
    inverse = np.linalg.inv(design.T @ design)
    residuals = y - design @ inverse @ design.T @ y
    scores = np.array(
        [
            rows.T @ linalg.fractional_matrix_power(np.eye(size) - rows @ inverse @ rows.T, -0.5).real @ left
            for rows, left in zip(np.split(design, clusters), np.split(residuals, clusters), strict=True)
        ]
    )
    expected = np.linalg.norm(scores @ inverse, axis=0)
    np.testing.assert_allclose(fit(data).summary["se(coef)"], expected, rtol=2e-3)


@pytest.mark.parametrize("clusters", [4, 10, 30])
def test_limits_are_those_of_a_t_test_of_the_clusters_means(clusters, tmp_path):
    data = clustered(clusters, 20, clusters // 2)
    expected = stats.ttest_ind(*np.split(np.log(data["time"]).reshape(clusters, -1).mean(1), 2))
    fit(data).save(tmp_path / "model")
    model = RISAModel.load(tmp_path / "model")
    row, effect, curve = model.summary.iloc[0], model.predict_effect_interval(1, 0), model.effect_over_time(1)
    assert row["p"] == pytest.approx(expected.pvalue, rel=2e-3)
    for limits in (
        row[["coef lower 95%", "coef upper 95%"]],
        [effect.lower.item(), effect.upper.item()],
        np.log(curve[["lower", "upper"]].iloc[0]),
    ):
        np.testing.assert_allclose(limits, expected.confidence_interval(), atol=2e-3)


def test_three_treated_clusters_give_about_two_degrees_of_freedom_however_many_controls():
    row = fit(clustered(100, 20, treated=3)).summary.iloc[0]
    assert stats.t.isf(0.025, 2.3) < (row["coef upper 95%"] - row["coef"]) / row["se(coef)"] < 4.303


def test_a_small_arm_of_subjects_gets_the_limits_of_welchs_test_or_wider():
    data = clustered(200, 1, treated=6) | {"cluster": None}
    welch = stats.ttest_ind(*np.split(np.log(data["time"]), [6]), equal_var=False).confidence_interval()
    row = fit(data).summary.iloc[0]
    assert 0.95 < (row["coef upper 95%"] - row["coef lower 95%"]) / (welch.high - welch.low) < 1.4


@pytest.mark.parametrize("clusters", [2, 20])
def test_the_effect_of_a_single_treated_cluster_is_undetermined(clusters):
    with pytest.warns(UserWarning, match="infinite"):
        model = fit(clustered(clusters, 30, treated=1, columns=2))
    assert model.rho_se_.isinf().all() and model.beta_se_.isfinite().all()


def test_each_cluster_may_have_its_own_dummy():
    data, z = clustered(6, 40, treated=0), np.arange(240) % 2
    model = fit(data | {"z": z, "x": np.eye(6)[data["cluster"], 1:]})
    by_cluster = np.diff(np.log(data["time"]).reshape(6, 20, 2).mean(1))[:, 0]
    assert model.summary["p"].iloc[0] == pytest.approx(stats.ttest_1samp(by_cluster, 0).pvalue, rel=2e-3)
    np.testing.assert_allclose(model.beta_se_, model.sigma_ * (2 / 40) ** 0.5, rtol=1e-3)
