"""The first answers, the curves by arm and the forest plot."""

import functools
import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.statistics import logrank_test
from matplotlib.figure import Figure

from risa_torch import InputError, RISAFitter
from risa_torch.model.hazard_ratio import Ratio
from risa_torch.report import plot_arms, plot_forest, render_report, subgroup_table
from risa_torch.report.printed import summary_text
from risa_torch.report.words import answers
from tests.cli.test_cli import risa
from tests.report.test_report import figure_texts

pytestmark = pytest.mark.filterwarnings("error:The figure", "error:.* failed and is left out")
SITE = "=n$o$rth"


def trial(arms=("drug", "placebo"), n=600):
    """The drug has a hazard ratio of 0.3 where the marker is high, and of 1 elsewhere."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"arm": rng.choice(arms, n), "marker": rng.choice(["high", "low"], n)})
    frame = frame.assign(age=rng.integers(40, 80, n), site=rng.choice([SITE, "south"], n))
    time = rng.exponential(np.where((frame["arm"] == "drug") & (frame["marker"] == "high"), 10 / 0.3, 10))
    return frame.assign(t=time.clip(max=25), died=time < 25)


def fit(frame, settings=(), **options):
    options = {"varying": "arm", "control": "placebo", "time_unit": "weeks", "randomised": True} | options
    return RISAFitter(**dict(settings or {"n_groups": 1, "errors": "normal"})).fit(
        frame, "t", "died", **options
    )


@functools.cache
def three_arms():
    fitter = fit(trial(("drug", "other", "placebo"), 900), common="site")
    fitter.average_effect(12, by=["marker", "site", "age"])
    return fitter


def test_a_plain_summary_fits_on_one_screen_and_gives_cox_and_the_log_rank_test():
    frame = trial().query("marker == 'high'")
    lines = summary_text(fit(frame, {"seed": 0}, common="age + site"), None).splitlines()
    assert len(lines) <= 23 and max(map(len, lines)) <= 100
    coded = frame[["t", "died", "age"]].assign(drug=frame["arm"] == "drug", site=frame["site"] == SITE)
    cox = CoxPHFitter().fit(coded, "t", "died").summary.loc["drug"]
    assert logrank_test(*(own["t"] for _, own in frame.groupby("arm"))).p_value < 0.001
    figures = [cox[f"exp(coef){end}"] for end in ("", " lower 95%", " upper 95%")]
    assert lines[
        1
    ] == "Hazard ratio: {:.2f} (95% interval {:.2f} to {:.2f}); unadjusted log-rank p < 0.001.".format(
        *figures
    )
    assert re.fullmatch(r"Mean event-free time up to \d+ weeks: \+[\d.]+ weeks .*", lines[3])
    assert "not proportional" not in " ".join(lines)


@pytest.mark.usefixtures("blank_figures")
def test_crossing_hazards_are_named_in_the_text_and_on_the_page():
    frame = trial().assign(t=lambda f: f["t"].where(f["arm"] == "placebo", 4 * f["t"] ** 0.3), died=True)
    fitter = fit(frame)
    for text in (summary_text(fitter, None), render_report(fitter)):
        assert text.count("Hazards are not proportional") == 1


@pytest.mark.parametrize(
    ("ratio", "p", "gain_p", "words"),
    [
        (0.7, 0.04, 0.04, "lower risk"),
        (0.7, 0.001, 0.5, "lower risk"),
        (0.7, 0.04, 0.5, "some evidence of a lower risk"),
        (1.4, 0.001, 0.5, "higher risk"),
        (1.4, 0.001, 0.01, "the measures point opposite ways"),
        (0.7, 0.06, 0.06, "no clear difference"),
    ],
)
def test_the_verdict_weighs_the_hazard_ratio_with_the_gain(ratio, p, gain_p, words):
    one = three_arms()._findings().overall[0]
    hazard = replace(one.hazard, ratios=[Ratio("all", ratio, ratio / 2, ratio * 2, p)], levels=[])
    gains = [replace(row, estimate=0.1, p=gain_p) for row in one.found.effects if row.group == "all"]
    found = replace(one.found, effects=gains)
    assert answers.risk(replace(one, hazard=hazard, found=found)).startswith(words)


def test_one_test_in_several_that_is_significant_only_alone_is_put_down_to_chance():
    found = three_arms()._findings()
    assert answers.differs(found) == "Yes, it appears to"
    assert re.search(
        r"for arm = drug: .* with marker = high.*allowing for 3 tests", answers.named_subgroups(found)
    )

    def weakened(result):
        return replace(result, tests=[replace(test, p=0.03, p_adjusted=0.09) for test in result.tests])

    overall = [replace(one, found=weakened(one.found), hazard=weakened(one.hazard)) for one in found.overall]
    weak = replace(found, comparisons=overall)
    assert answers.differs(weak) == "No clear sign of it"
    assert answers.named_subgroups(weak).endswith("Chance could explain that.")


def test_an_interaction_in_the_mean_time_alone_is_not_denied_and_a_vast_ratio_is_not_given():
    found = three_arms()._findings()
    one = found.overall[0]
    tests = [replace(t, p=(p := 1e-6 if t.scale == "rmst" else 0.5), p_adjusted=p) for t in one.found.tests]
    ratios = [*one.hazard.ratios[:-1], Ratio("last", 17.0, 0.007, 45000.0, 0.5)]
    hazard = replace(
        one.hazard, ratios=ratios, tests=[replace(t, p=1, p_adjusted=1) for t in one.hazard.tests]
    )
    found = replace(found, comparisons=[replace(one, found=replace(one.found, tests=tests), hazard=hazard)])
    assert found.differing and re.match(
        "Difference in mean time.*baseline risk", answers.named_subgroups(found)
    )
    assert answers.differs(found).endswith("in absolute terms")
    assert found.overall[0].panel("hazard").rows[-1].text == "cannot be determined"


def test_the_curves_are_kaplan_and_meiers_over_the_numbers_at_risk():
    frame = (
        trial()
        .assign(entry=lambda f: 3.0 * (f.index % 2), count=lambda f: 1 + f.index % 3)
        .query("t > entry")
    )
    ax = plot_arms(fit(frame, entry_col="entry", counts_col="count"), Figure().subplots())
    rows = frame.loc[frame.index.repeat(frame["count"])]
    counts = [note for note in ax.texts if note.get_text().isdigit()]
    for line, name, notes in zip(ax.lines, ("placebo", "drug"), np.split(np.array(counts), 2), strict=True):
        own = rows[rows["arm"] == name]
        curve = KaplanMeierFitter().fit(own["t"], own["died"], entry=own["entry"])
        np.testing.assert_allclose(line.get_ydata(), curve.predict(line.get_xdata()))
        expected = [own.eval(f"entry <= {note.xy[0]} <= t").sum() for note in notes]
        assert [int(note.get_text()) for note in notes] == expected and len(notes) > 3
    assert ax.get_xlabel() == "Time (weeks)"


def test_every_arm_has_the_subgroups_that_were_asked_for_with_their_counts_and_estimates():
    fitter, frame = three_arms(), three_arms().data_
    table = subgroup_table(fitter).set_index(["comparison", "measure", "subgroup"]).sort_index()
    other = table.loc["arm = other, against placebo"]
    ratio = other.loc["Hazard ratio", "marker = low"]
    assert (
        ratio["estimate"]
        == fitter.hazard_ratio("marker", effect_of="arm = other").table.loc["low", "estimate"]
    )
    for arm, name in (("other", "treated"), ("placebo", "control")):
        own = frame[(frame["arm"] == arm) & (frame["marker"] == "low")]
        assert [ratio[f"events_{name}"], ratio[f"subjects_{name}"]] == [own["died"].sum(), len(own)]
    assert other.loc[("Hazard ratio", "All subjects"), "subjects_treated"] == (frame["arm"] == "other").sum()
    gain = table.loc[
        "arm = drug, against placebo", "Difference in survival at 12 weeks (% points)", "marker = low"
    ]
    found, names = (
        fitter.average_effect_,
        ["estimate", "lower", "upper", "shrunk", "shrunk_lower", "shrunk_upper"],
    )
    assert gain[names].tolist() == pytest.approx(100 * found.table.loc[("survival", "marker = low"), names])
    assert gain["p_adjusted"] == found.interactions.loc[("survival", "marker"), "p_adjusted"]


def test_the_forest_plot_draws_and_writes_each_number_in_its_row():
    [ax], fitter = plot_forest(three_arms(), effect_of="arm", scale="rmst").axes, three_arms()
    row = next(text.get_position()[1] for text in ax.texts if text.get_text() == "low")
    ratio = fitter.hazard_ratio("marker").table.loc["low"]
    gain = fitter.average_effect_.table.loc["rmst", "marker = low"]
    cells = [text.get_text() for text in ax.texts if text.get_position()[1] == row]
    assert len(cells) == 6 and cells[3] == "{estimate:.2f} ({lower:.2f} to {upper:.2f})".format(**ratio)
    assert float(cells[5].split()[0].replace("−", "-")) == pytest.approx(gain["shrunk"], abs=0.06)
    for inset, own in zip(ax.child_axes, (ratio, gain), strict=True):
        [line] = (line for line in inset.lines if list(line.get_ydata()) == [row, row])
        assert list(line.get_xdata()) == pytest.approx([own["lower"], own["upper"]])
    with pytest.raises(InputError, match="no subgroups"):
        plot_forest(fit(trial()))


@pytest.mark.filterwarnings("ignore:No doubly robust")
@pytest.mark.parametrize("case", ["dose", "intervals"])
def test_a_dose_has_no_counts_by_arm_and_intervals_have_no_hazard_ratio(case):
    frame = trial().assign(low=lambda f: np.floor(f["t"]), high=lambda f: (f["low"] + 1).where(f["died"]))
    if case == "dose":
        fitter = fit(frame, varying="age", control=None)
    else:
        fitter = RISAFitter(n_groups=1, errors="normal").fit_interval_censoring(
            frame, "low", "high", varying="arm"
        )
    fitter.average_effect(20, by="marker")
    texts = [text.get_text() for text in plot_forest(fitter).axes[0].texts]
    assert ("Hazard ratio" in texts) == ("events_treated" not in subgroup_table(fitter)) == (case == "dose")
    assert ("Hazard ratio" in summary_text(fitter, None)) == (case == "dose")


def test_the_command_writes_the_forest_plot_and_no_label_of_formulaics(tmp_path):
    trial().to_csv(file := tmp_path / "trial.csv", index=False)
    command = ["fit", file, "--time", "t", "--event", "died", "--time-unit", "weeks", "--groups", 1]
    command += [
        "--varying",
        "C(arm, contr.treatment('placebo'))",
        "--errors",
        "normal",
        "--out",
        tmp_path / "out",
    ]
    more = ["--common", "site * age", "--membership", "marker", "--by", "site", "--coefficients"]
    text = risa(*command, *more).out
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    shown = " ".join([text, page, *figure_texts(page)])
    assert "[T." not in shown and "site = south × age" in text and "forest-plot.svg" in text
    assert SITE in ElementTree.parse(tmp_path / "out" / "forest-plot.svg").getroot().itertext()
    assert f"site = {SITE}" in set(pd.read_csv(tmp_path / "out" / "forest-plot.csv")["subgroup"])

    record = json.loads(risa(*command, "--overwrite", "--json").out)
    [cox] = record["hazard_ratios"]
    assert f"Hazard ratio: {cox['table'][0]['estimate']:.2f}" in record["overall"][1]
    assert (
        cox["log_rank"]["p"] < 0.01 and "p" in cox["proportional_hazards"] and record["time_unit"] == "weeks"
    )
    assert not list((tmp_path / "out").glob("forest*"))  # They would belong to the earlier fit.


def test_the_forest_plot_labels_a_hazard_ratio_of_one():
    frame = trial(n=1500)
    fitter = fit(frame[(frame["marker"] == "high") | (frame["age"] < 55)], common="age + site")
    fitter.average_effect(10, by="site")
    [ratios] = [ax for ax in plot_forest(fitter).axes[0].child_axes if ax.get_xscale() == "log"]
    low, high = ratios.get_xlim()
    assert low > 0.25 and high < 1.2
    assert 1 in (shown := [tick for tick in ratios.get_xticks() if low <= tick <= high]) and len(shown) > 1
