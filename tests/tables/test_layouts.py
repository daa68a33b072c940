"""Subjects with several rows, and accounts that are still open."""

import datetime

import numpy as np
import pandas as pd
import pytest

from risa_torch import InputError, RISAFitter, RISAWarning
from risa_torch.cli import main
from risa_torch.report.words.caveats import sample_size
from risa_torch.sweep.designs.user_file import UserFile

ONE = {"n_groups": 1, "errors": "weibull"}
pytestmark = pytest.mark.filterwarnings("error::risa_torch.errors.RISAWarning")


def fit(frame, time="time", settings=ONE, **options):
    return RISAFitter(**settings).fit(frame, time, options.pop("event", "event"), varying="arm", **options)


def pairs(n=100):
    """Two times for each subject, which share a frailty and a censoring time."""
    rng = np.random.default_rng(0)
    failure, end = rng.weibull(2, (n, 2)) * rng.lognormal(0, 0.3, (n, 1)), rng.uniform(0.5, 3, (n, 1))
    subjects = {"USUBJID": np.arange(n).repeat(2), "arm": (np.arange(n) % 2).repeat(2)}
    return failure, lambda times: pd.DataFrame(subjects).assign(
        time=np.minimum(times, end).ravel(), event=(times < end).ravel()
    )


@pytest.mark.parametrize("cluster", [None, "USUBJID"])
@pytest.mark.parametrize("name", ["PARAMCD", "what"])
def test_stacked_endpoints_are_refused_with_or_without_clusters(name, cluster):
    failure, table = pairs()
    frame = table(np.sort(failure)).assign(**{name: ["PFS", "OS"] * 100})
    with pytest.raises(InputError, match=f"differ in '{name}'.*overlap.*df.query \"{name} == 'OS'\""):
        fit(frame, cluster_col=cluster)
    assert fit(frame, common=name)._coding.spec.cluster_col == "USUBJID"


def test_endpoints_with_two_assessors_are_refused():
    failure, table = pairs()
    with pytest.raises(InputError, match="differ in 'PARAMCD'"):
        fit(pd.concat([table(failure).assign(PARAMCD=["PFS", "OS"] * 100)] * 2))


def test_stacked_endpoints_are_refused_though_no_id_has_a_usual_name():
    failure, table = pairs()
    frame = table(failure).assign(PARAMCD=["PFS", "OS"] * 100).rename(columns={"USUBJID": "number"})
    with pytest.raises(InputError, match="differ in 'PARAMCD'"):
        fit(frame)


def test_a_key_of_the_rows_does_not_hide_the_id_that_repeats():
    with pytest.raises(InputError, match=r"one 'loan_id' .*times at risk overlap"):
        fit(panel().rename(columns={"key": "loan_id"}).reset_index(names="id"))
    pupils = accounts().reset_index(names="id").assign(subject=["art", "law"] * 200)
    assert fit(pupils)._coding.spec.cluster_col is None


def test_an_id_that_repeats_is_the_cluster():
    failure, table = pairs()
    frame = table(failure).assign(eye=["left", "right"] * 100, arm=[0, 1] * 100)
    fitter, told = fit(frame), fit(frame.rename(columns={"USUBJID": "pair"}), cluster_col="pair")
    pd.testing.assert_frame_equal(fitter.summary, told.summary)
    text = sample_size(fitter._findings())
    assert text.startswith("200 rows of 100 subjects") and "clustering by USUBJID" in text
    assert fit(frame.assign(row=range(200)), id_col="row")._coding.spec.cluster_col is None
    with pytest.raises(InputError, match="'USUBJID' repeats, but the modified BIC"):
        fit(frame, settings={"selection": "mbic"})


def test_copies_of_a_subject_do_not_narrow_the_limits():
    failure, table = pairs()
    once = table(failure)[::2]
    errors = (fit(frame).summary["se(coef)"] for frame in (once, pd.concat([once] * 4)))
    np.testing.assert_allclose(*errors, rtol=0.1)


def panel(n=150):
    """A row for each loan and month."""
    rng = np.random.default_rng(1)
    failure = np.ceil(20 * rng.weibull(1.5, n)).astype(int)
    rows = [
        (k, k % 2, t - 1, t, t == failure[k]) for k in range(n) for t in range(1, min(failure[k], 24) + 1)
    ]
    return pd.DataFrame(rows, columns=["key", "arm", "start", "time", "event"])


@pytest.mark.parametrize("option", ["id_col", "cluster_col"])
def test_a_panel_without_entry_is_refused(option):
    with pytest.raises(InputError, match=r"times at risk overlap.*'start', with entry_col="):
        fit(panel(), **{option: "key"})
    with pytest.raises(InputError, match="times at risk overlap"):
        fit(panel().drop(columns="start").sample(frac=0.5, random_state=0), **{option: "key"})
    fitter, whole = fit(panel(), entry_col="start", **{option: "key"}), panel().groupby("key").last()
    pd.testing.assert_series_equal(fitter.summary["coef"], fit(whole).summary["coef"], rtol=1e-4)
    assert sample_size(fitter._findings()).startswith("150 subjects")


def test_visits_that_repeat_the_outcome_are_refused():
    visits = panel()
    visits[["time", "event"]] = visits.groupby("key")[["time", "event"]].transform("max")
    with pytest.raises(InputError, match=r"repeat one outcome.*df.query"):
        fit(visits, id_col="key")


def test_recurrences_that_all_count_from_the_start_are_refused():
    times = np.random.default_rng(0).exponential(size=(40, 3)).cumsum(1)
    frame = pd.DataFrame({"id": np.arange(120) // 3, "time": times.ravel(), "event": [1, 1, 0] * 40})
    with pytest.raises(InputError, match=r"times at risk overlap.*entry_col="):
        fit(frame.assign(arm=frame["id"] % 2))


def accounts(n=400):
    rng = np.random.default_rng(3)
    arm, opened = (
        rng.integers(2, size=n),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=n), "D"),
    )
    closed = opened + pd.to_timedelta(np.ceil(700 * rng.weibull(1.5, n) * 1.6**arm), "D")
    last = pd.Timestamp("2022-12-31")
    frame = pd.DataFrame({"arm": arm, "opened": opened, "closed": closed, "event": closed <= last})
    return frame.assign(time=(frame["closed"].clip(upper=last) - opened).dt.days)


def ending(frame, placeholder, form="%Y-%m-%d"):
    texts = {name: frame[name].dt.strftime(form) for name in ("opened", "closed")}
    return frame.assign(opened=texts["opened"], closed=texts["closed"].where(frame["event"], placeholder))


LAYOUTS = {
    "empty": lambda f: (ending(f, ""), {}),
    "no status either": lambda f: (ending(f, None).assign(event=np.where(f["event"], "yes", "")), {}),
    "no event column": lambda f: (ending(f, ""), {"event": None}),
    "later events": lambda f: (f.assign(event=True), {"cutoff": datetime.date(2022, 12, 31)}),
    "2099": lambda f: (ending(f, "2099-12-31"), {}),
    "9999": lambda f: (ending(f, "9999-12-31"), {}),
    "9999, day first": lambda f: (ending(f, "31.12.9999", "%d.%m.%Y"), {"cutoff": "31.12.2022"}),
    "9999, SAS": lambda f: (ending(f, "31DEC9999", "%d%b%Y"), {}),
    "9999, digits": lambda f: (ending(f, "99991231", "%Y%m%d"), {"cutoff": 20221231}),
    "9999, typed": lambda f: (
        f.assign(closed=ending(f, "9999-12-31")["closed"].to_numpy("datetime64[s]")),
        {},
    ),
    "with entry": lambda f: (ending(f, "").assign(seen=f["opened"]), {"entry_col": "seen"}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_cutoff_censors_the_open_accounts(layout):
    truth = accounts()
    frame, options = LAYOUTS[layout](truth)
    fitter = fit(frame, "closed", origin_col="opened", **{"cutoff": "2022-12-31"} | options)
    assert fitter.durations.tolist() == truth["time"].tolist()
    assert fitter.event_observed.tolist() == truth["event"].tolist()


def test_without_a_cutoff_open_accounts_are_named():
    frame = accounts()
    with pytest.raises(InputError, match=r"still followed.*cutoff=") as refusal:
        fit(ending(frame, ""), "closed", origin_col="opened")
    assert "--drop-missing" not in str(refusal.value)
    with pytest.raises(InputError, match=r"cutoff=.*Dropping them would bias"):
        fit(ending(frame, ""), "closed", origin_col="opened", drop_missing=True)
    for placeholder in (f"{datetime.date.today().year + 1}-12-31", "2099-12-31", "9999-12-31"):
        with pytest.raises(InputError, match=rf"'{placeholder}' in rows .* placeholder.*cutoff="):
            fit(ending(frame, placeholder), "closed", origin_col="opened")


def test_a_true_last_day_and_cohorts_far_apart_are_no_placeholders():
    frame = accounts()
    frame["closed"] = frame["closed"].clip(upper=pd.Timestamp("2022-12-31"))
    assert fit(frame, "closed", origin_col="opened").durations.tolist() == frame["time"].tolist()
    frame.loc[:200, ["opened", "closed"]] -= pd.Timedelta(days=15_000)
    assert fit(frame, "closed", origin_col="opened").durations.tolist() == frame["time"].tolist()


def test_a_failed_cell_is_no_open_account():
    frame = ending(accounts(), "#VALUE!")
    with pytest.raises(InputError, match="error cells"):
        fit(frame, "closed", origin_col="opened", cutoff="2022-12-31", drop_missing=True)


def test_a_cutoff_neither_invents_a_date_nor_keeps_later_accounts():
    frame = accounts()
    with pytest.raises(InputError, match="missing: 'closed' in row"):
        fit(ending(frame, "").assign(event=True), "closed", origin_col="opened", cutoff="2022-12-31")
    with pytest.warns(RISAWarning, match="starts on or after the cut-off"):
        fitter = fit(frame, "closed", origin_col="opened", cutoff="2022-01-01")
    assert len(fitter.data_) == (frame["opened"] < "2022-01-01").sum()
    for options, words in (
        ({"origin_col": "opened", "cutoff": "01/02/2022"}, "clear one"),
        ({"cutoff": "2022-12-31"}, "origin_col="),
    ):
        with pytest.raises(InputError, match=words):
            fit(frame, "closed", **options)


def test_dropping_rows_is_questioned_only_if_their_outcomes_differ():
    frame = accounts().assign(score=np.arange(400.0) % 17)
    for lacks, words in ((~frame["event"], "0% have the event"), (frame["time"] < 200, "the median time is")):
        with pytest.warns(RISAWarning, match=f"dropped rows differ from the rest: .*{words}"):
            fit(
                frame.assign(score=frame["score"].mask(lacks & (frame.index % 3 > 0))),
                common="score",
                drop_missing=True,
            )
    at_random = frame.assign(score=frame["score"].mask(frame.index % 3 == 0))
    assert len(fit(at_random, common="score", drop_missing=True).dropped_) == 134


def test_a_plain_cutoff_means_the_same_to_the_fitter_the_command_and_a_sweep(tmp_path, capsys):
    truth = accounts().assign(
        event=lambda f: f["event"] & (f["time"] <= 150), time=lambda f: f["time"].clip(upper=150)
    )
    frame, file = truth.assign(time=truth["time"].where(truth["event"], 9999)), str(tmp_path / "t.csv")
    frame.to_csv(file)
    pd.testing.assert_frame_equal(fit(frame, cutoff=150).summary, fit(truth).summary)
    arrays = UserFile(file, time="time", varying="arm", event="event", cutoff=150).coded(None).arrays
    assert arrays["time"].tolist() == truth["time"].tolist()
    command = f"fit {file} --time time --event event --varying arm --groups 1 --errors weibull".split()
    assert main(command) == 2 and "--cutoff" in capsys.readouterr().err
    assert main([*command, "--cutoff", "150"]) == 0
    assert "Follow-up ends at time 150." in " ".join(capsys.readouterr().out.split())
