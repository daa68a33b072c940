"""Totals, placeholders and copies of the time are refused, and data that merely resemble them are not."""

import numpy as np
import pandas as pd
import pytest

from risa_torch.coding.fitted_rows import read_frame
from risa_torch.columns.dates import DAY
from risa_torch.errors import InputError
from risa_torch.table_spec import TableSpec


def read(frame, common="", time="days", **options):
    return read_frame(
        frame, TableSpec(time, "died" if "died" in frame else None, varying="arm", common=common, **options)
    )


def study(end=900, scale=700, n=300, seed=0):
    rng = np.random.default_rng(seed)
    failure = np.ceil(scale * rng.weibull(1.3, n))
    return pd.DataFrame(
        {"arm": np.arange(n) % 2, "days": failure.clip(max=end), "died": 1 * (failure <= end)}
    )


def filled(frame, placeholder):
    return frame.assign(days=frame["days"].where(frame["died"] == 1, placeholder))


@pytest.mark.parametrize(
    ("end", "placeholder"),
    [(900, 9999), (900, 99999), (900, 9998), (900, 1e4), (900, 5e4), (60, 1000), (1500, 999), (900, 0)],
)
def test_a_placeholder_for_censored_times_is_refused_until_the_end_is_named(end, placeholder):
    truth = study(end, min(700, end))
    with pytest.raises(InputError, match=rf"has '{placeholder:g}' in rows .* placeholder.*cutoff="):
        read(filled(truth, placeholder))
    if placeholder > end:
        seen = read(filled(truth, placeholder), cutoff=end).outcome
        assert seen.time.tolist() == truth["days"].tolist() and seen.event.tolist() == truth["died"].tolist()
    else:
        with pytest.raises(InputError, match="placeholder"):
            read(filled(truth, placeholder), cutoff=end)


@pytest.mark.parametrize(("end", "scale"), [(999, 700), (99, 70), (9999, 7000), (1000, 700), (365, 200)])
@pytest.mark.parametrize("seed", range(5))
def test_an_end_of_study_that_events_lead_up_to_is_accepted(end, scale, seed):
    assert read(study(end, scale, seed=seed)).outcome.time.max() == end


@pytest.mark.parametrize("end", [730, 1826, 3650])
def test_a_real_end_long_after_the_last_event_is_accepted(end):
    frame = filled(study(30, 70), end)
    assert read(frame).outcome.time.max() == end
    first = pd.Timestamp("2005-01-01") + pd.to_timedelta(np.arange(300), "D")
    last = (first + pd.to_timedelta(frame["days"], "D")).where(frame["died"] == 1, first[-1] + end * DAY)
    assert (
        read(frame.assign(first=first, last=last), time="last", origin_col="first").outcome.time.max() >= end
    )


def test_the_days_until_a_far_date_are_refused_and_a_real_late_end_can_be_confirmed():
    with pytest.raises(InputError, match=r"has '29\d+' in rows .* placeholder.*cutoff="):
        read(filled(study(), pd.Series(29_500 - np.arange(300))))
    assert read(filled(study(), 7300), cutoff="7300").outcome.time.max() == 7300


def test_ends_that_are_still_to_come_are_refused_unless_events_are_too():
    frame = study()
    first = pd.Timestamp.now() - pd.to_timedelta(1000 + np.arange(300), "D")
    last = first + pd.to_timedelta(frame["days"], "D")
    maturing = frame.assign(first=first, last=last.where(frame["died"] == 1, first + 1461 * DAY))
    with pytest.raises(InputError, match=r"placeholder.*cutoff="):
        read(maturing, time="last", origin_col="first")
    for shift in (500 * DAY, 50_000 * DAY):
        shifted = frame.assign(first=first + shift, last=last + shift)
        assert read(shifted, time="last", origin_col="first").outcome.time.tolist() == frame["days"].tolist()


def test_empty_times_of_the_censored_are_not_dropped_but_cut_off():
    truth = study()
    with pytest.raises(InputError, match=r"cutoff=.*Dropping them would bias"):
        read(filled(truth, np.nan), drop_missing=True)
    for frame in (filled(truth, np.nan), truth.drop(columns="died")):
        seen = read(frame, cutoff=900).outcome
        assert seen.time.tolist() == truth["days"].tolist() and seen.event.tolist() == truth["died"].tolist()
    assert (
        len(read(truth.assign(days=truth["days"].mask(truth.index % 5 == 0)), drop_missing=True).dropped)
        == 60
    )


COPIES = {
    "months": lambda days: (days / 30.4375).round(1),
    "whole years": lambda days: days // 365,
    "logarithm": np.log,
    "calendar months": lambda days: (days + np.arange(len(days)) % 30) // 30,
    "with a slip": lambda days: (days // 7).mask(days.index == 3, 50),
    "as text": lambda days: (days / 7).round(2).astype(str).str.replace(".", ","),
}


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("formula", ["other", "I(other > 1)"])
def test_the_time_in_another_unit_is_no_covariate(copy, formula):
    frame = study(1200)
    frame["other"] = COPIES[copy](frame["days"])
    with pytest.raises(InputError, match="'other' is the time itself"):
        read(frame, formula)


def test_nor_is_the_unrounded_time_or_a_difference_that_gives_it():
    frame = study().assign(months=lambda f: np.ceil(f["days"] / 30), first=np.arange(300) * 10)
    with pytest.raises(InputError, match="'days' is the time itself"):
        read(frame, "days", time="months")
    with pytest.raises(InputError, match="is the time itself"):
        read(frame.assign(last=frame["first"] + frame["days"]), "I(last - first)")


def test_strong_predictors_are_not_taken_for_the_time():
    rng = np.random.default_rng(0)
    dose, score, noise = np.arange(300) % 3 + 1, rng.normal(size=300), rng.normal(size=300)
    for covariate, days in ((dose, dose * (100 + 2 * noise)), (score, np.exp(score + 0.01 * noise))):
        assert len(read(study().assign(x=covariate, days=days, died=1), "x").table) == 300
    age = rng.uniform(20, 90, 300)
    by_age = study().assign(entry=age, born=2020 - age, days=age + rng.uniform(0, 1, 300))
    assert len(read(by_age, "born", entry_col="entry").table) == 300


def dated():
    frame, first = study(), pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(300), "D")
    last = first + pd.to_timedelta(frame["days"], "D")
    return frame.assign(name=[f"L{k}" for k in range(300)], first=first.astype(str), last=last.astype(str))


@pytest.mark.parametrize("options", [{}, {"time": "last", "origin_col": "first"}, {"cutoff": 900}])
def test_a_row_of_totals_or_of_units_is_named(options):
    frame = dated()
    total = frame[["arm", "days", "died"]].agg(["sum"]).set_axis([300]).assign(name="Total")
    units = pd.DataFrame({"days": "(d)", "died": "yes/no", "first": "date"}, index=[-1])
    with pytest.raises(InputError, match=r"Row 300 holds a summary, 'Total', and no subject\. Delete it\.$"):
        read(pd.concat([frame, total]), event_value=1, **options)
    with pytest.raises(InputError, match=r"Row -1 holds units, such as '\(d\)'"):
        read(pd.concat([units, frame]), **options)
    assert list(read(pd.concat([units, frame]), drop_missing=True, **options).dropped) == [-1]


@pytest.mark.parametrize("kind", ["sum", "mean"])
def test_a_complete_summary_is_not_taken_for_a_censored_subject(kind):
    with pytest.raises(InputError, match=f"Row {kind} holds a summary"):
        read(pd.concat([study(), study().agg([kind])]), event_value=1, drop_missing=True)


def test_a_first_subject_with_words_in_an_unused_column_is_no_row_of_units():
    frame = dated()[["first", "last"]].assign(arm=["a", "b"] * 150, note=["stable", "3 cycles"] * 150)
    assert len(read(frame, time="last", origin_col="first").table) == 300


def test_total_can_be_a_level():
    frame = dated().assign(surgery=["Partial", "Total"] * 150).sort_values("days")
    assert len(read(frame, "surgery").table) == 300
    assert len(read(filled(frame, np.nan), "surgery", cutoff=900).table) == 300
    frame.loc[frame["died"] == 0, "last"] = ""
    assert len(read(frame, "surgery", "last", origin_col="first", cutoff="2024-01-01").table) == 300


def test_timedeltas_take_a_cutoff_in_days_beside_an_entry():
    frame = study().assign(entered=0.5)
    spans = frame.assign(**{name: pd.to_timedelta(frame[name], "D") for name in ("days", "entered")})
    seen = read(spans, entry_col="entered", cutoff=400).outcome
    assert seen.time.tolist() == frame["days"].clip(upper=400).tolist() and (seen.entry == 0.5).all()
