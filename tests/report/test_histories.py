"""The summary of a fit to subjects with several rows."""

import re

import numpy as np
import pytest

from risa_torch import RISAModel
from risa_torch.report.printed import summary_text
from tests.model.histories import as_frame, fit_table, starting_at, switching


def test_the_summary_prefers_the_cox_ratio_that_allows_for_a_curve_that_confounds():
    x = (rng := np.random.default_rng(1)).normal(size=3000)
    start, failure = rng.exponential(size=(2, 3000)) / np.exp(0.6 * (x**2 - 1))
    fitter = fit_table(starting_at(start, failure, x))
    found, text = fitter.hazard_ratio(), summary_text(fitter, None)
    assert found.further_adjusted.lower < 1 < found.further_adjusted.upper < found.ratios[0].lower
    assert text.startswith("z = 1, against 0: no clear difference in risk") and "further adjusted" in text


@pytest.mark.parametrize("has_events", [False, True])
def test_a_treatment_without_a_cox_ratio_is_called_undetermined_and_no_more(has_events):
    """Either no one has an event once treated, or the treated have theirs when no others are at risk."""
    frame = as_frame(switching(300))
    if has_events:
        last = frame.time[frame.z == 0].quantile(0.8)
        frame = frame.assign(
            event=frame.event & ((frame.z == 1) == (frame.time > last)),
            time=frame.time.where(frame.z == 1, frame.time.clip(upper=last)),
        )
    else:
        frame = frame.assign(event=frame.event & (frame.z == 0))
    assert frame.event[frame.z == 1].any() == has_events
    text = " ".join(summary_text(fit_table(frame, id_col="subject"), None).split())
    assert "cannot determine the effect of z, nor whether it differs" in text
    assert "No clear sign" not in text and "has no events" not in text


def in_two_rows(rng, z, time):
    n, end = len(z), time.clip(max=4)
    rows = {"z": np.r_[z, z], "x": rng.normal(size=2 * n), "event": np.r_[0 * z, end < 4]}
    return rows | {"entry": np.r_[0 * end, end / 2], "time": np.r_[end / 2, end], "subject": np.r_[:n, :n]}


@pytest.mark.parametrize("has_groups", [False, True])
def test_a_ratio_that_falls_gradually_is_not_stated_to_be_groups_and_opposite_groups_are_found(has_groups):
    right = 0
    for seed in range(5):
        rng = np.random.default_rng(seed)
        z, time = rng.integers(2, size=1200), 1.5 * rng.weibull(3, 1200)
        time *= rng.choice([0.55, 1.8], 1200) ** z if has_groups else 1 + 2 * z * (1 - 0.7 / time).clip(min=0)
        fitter = fit_table(in_two_rows(rng, z, time))
        is_one, gives_both = fitter.model_.n_groups_ == 1, "cannot choose" in summary_text(fitter, None)
        right += not is_one if has_groups else is_one or gives_both
    assert right >= 4


def test_a_delayed_effect_wins_a_close_call_against_a_harmed_group_and_both_are_given():
    rng = np.random.default_rng(2)
    z, time = rng.integers(2, size=1000), rng.exponential(1.5, 1000)
    rows = in_two_rows(rng, z, time + 2 * z * np.maximum(time - 0.7, 0))
    fitter, groups = fit_table(rows), RISAModel(over_time=False).fit(**rows)
    assert fitter.model_.n_groups_ == 1 and fitter.model_.change_point_ == pytest.approx(0.7, abs=0.15)
    text = " ".join(summary_text(fitter, None).split())
    said = re.search(r"groups of about (\d+)% and (\d+)%: .* hazard by ([\d.]+) and ([\d.]+)\.", text)
    expected = [*(100 * groups.proportions_).tolist(), *groups.ratios_["exp(coef)"][:2]]
    assert list(map(float, said.groups())) == pytest.approx(expected, rel=0.06)
    assert expected[2] > 1 > expected[3]
