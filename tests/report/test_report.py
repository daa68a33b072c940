import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from matplotlib.figure import Figure
from scipy.stats import norm

from risa_torch import report
from risa_torch.coding.outcome import Outcome
from risa_torch.errors import RISAWarning
from risa_torch.report import curves
from tests.tables.trial import fit, fitted, trial


def draw(plot, **options):
    ax = Figure().subplots()
    assert plot(fitted(), ax=ax, **options) is ax
    return ax


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label))


def figure_texts(page):
    svgs = [base64.b64decode(data) for data in re.findall(r'base64,([^"]+)"', page)]
    return [text for svg in svgs for text in ElementTree.fromstring(svg).itertext()]


def test_effects_are_drawn_as_time_ratios_with_wald_intervals():
    ax, model = draw(lambda fitter, ax: fitter.plot(ax)), fitted().model_
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == ["treated, group 0", "treated, group 1", "age", "site = south"]
    ends = model.rho_[0, 0].item() + np.array([-1.96, 1.96]) * model.rho_se_[0, 0].item()
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.exp(ends), rtol=1e-4)


def test_survival_curves_keep_the_uninformative_subjects_apart():
    ax, untreated = draw(report.plot_survival), trial().query("treated == 0")
    expected = KaplanMeierFitter().fit(untreated["months"], untreated["died"]).survival_function_
    np.testing.assert_allclose(line(ax, f"no evidence ({len(untreated)})").get_ydata(), expected.iloc[:, 0])
    assert "formed from this outcome" in ax.get_xlabel()


@pytest.mark.filterwarnings("ignore:It looks like your weights")
def test_a_long_weighted_curve_is_lifelines_and_is_drawn_in_few_steps():
    rng = np.random.default_rng(0)
    times, events, weights = rng.exponential(size=9000).round(4) + 1, rng.random(9000) < 0.7, rng.random(9000)
    expected = KaplanMeierFitter().fit(times, events, weights=weights).survival_function_.iloc[:, 0]
    curve = curves.kaplan_meier(Outcome(events, times), weights)
    np.testing.assert_allclose(curve, expected, atol=1e-9)
    drawn = curves.thinned(curve)
    assert len(drawn) < 2003 and (drawn.reindex(curve.index, method="ffill") - curve).abs().max() < 1e-3


def test_weights_of_very_different_sizes_give_a_falling_curve():
    weights = np.tile([1 - 1e-9, 2e-9], 100_000)
    curve = curves.kaplan_meier(Outcome(np.ones(200_000, bool), np.arange(1.0, 200_001)), weights)
    assert curve.is_monotonic_decreasing and curve.iloc[[0, 100_000, -1]].tolist() == pytest.approx(
        [1, 0.5, 0]
    )


def test_a_figure_that_fails_is_left_out_aloud(monkeypatch):
    monkeypatch.setattr(curves, "kaplan_meier", lambda *_: 1 / 0)
    with pytest.warns(RISAWarning, match="could not be drawn"):
        page = report.render_report(fitted())
    assert "plot_survival could not be drawn" in page and page.count("<img") == 6


def test_residual_densities_match_the_simulated_errors_despite_censoring():
    grid, density = line(draw(report.plot_residuals), "group 1").get_data()
    assert np.abs(density - norm.pdf(grid, scale=0.3)).sum() * (grid[1] - grid[0]) < 0.3


def test_the_chosen_number_of_groups_is_marked_at_zero():
    assert line(draw(report.plot_selection), "chosen").get_xydata().tolist() == [[2, 0]]


def test_the_path_shows_the_final_effects():
    ax = draw(report.plot_path, covariate="Treated")
    assert [line(ax, f"group {k}").get_ydata()[0] for k in (0, 1)] == pytest.approx([-2, 2], abs=0.15)


def test_group_profiles_are_in_standard_deviations():
    truth = trial()["truth"]
    drawn = line(draw(report.plot_groups, columns=["truth"]), "group 1").get_xdata()
    assert drawn == pytest.approx([(1 - truth.mean()) / truth.std(ddof=0)], abs=0.05)


def test_the_report_opens_with_the_finding_and_needs_no_other_file():
    page = report.render_report(fitted(), notes=["Mind the gap."])
    landmarks = ["Does the risk differ", "numbers at risk", "point to 2 groups", "How sure", "Mind the gap."]
    landmarks += ["Does the model fit", ">Appendix", "The model’s coefficients", "Who is in each group"]
    landmarks += ["What predicts membership", "<summary>Evidence", "Fusion path", "<summary>Residuals"]
    positions = [page.index(landmark) for landmark in landmarks]
    assert positions == sorted(positions)
    assert re.findall(r'(?:src|href)="([^#].{4})', page) == ["data:"] * 10


@pytest.mark.parametrize("settings", [{"n_groups": 1, "errors": "normal"}, {"selection": "mbic"}])
def test_users_text_stays_text(settings):
    level = r"z<b>$\frac$ 東京"
    frame = trial(60).replace({"south": level})
    page = report.render_report(
        fit(frame, settings, varying="1", common="site", membership=None), title="<i>"
    )
    assert "<b>" not in page and "<i>" not in page and "z&lt;b&gt;" in page
    assert f"site = {level}" in figure_texts(page)
