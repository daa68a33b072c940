"""How the study was run: entry, intervals, case weights, clusters, strata, counts and competing events."""

import re
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from risa_torch.data.memory import check_subjects
from risa_torch.data.survival import Array, Refuse, SurvivalData, as_tensor, refuse_rows
from risa_torch.errors import InputError, name_rows

_SMALL_STRATUM = 10  # subjects


def one_each(name: str, values: Tensor, time: Tensor) -> Tensor:
    if values.shape not in (time.shape, (*time.shape, 1)):
        raise InputError(
            f"{name} has shape {tuple(values.shape)}: pass one value for each of the {len(time)} subjects."
        )
    return values.reshape(-1).to(time.device)


def per_subject(name: str, value: Array, time: Tensor) -> Tensor:
    """Numbers with the shape, device and dtype of ``time``."""
    return one_each(name, as_tensor(name, value).detach(), time).to(time.dtype, copy=True)


def check_window(
    event: Tensor,
    time: Tensor,
    entry: Array | None,
    lower: Array | None,
    refuse: Refuse = refuse_rows,
) -> tuple[Tensor | None, Tensor | None]:
    """Return ``entry``, and ``lower`` as at least that, and as ``time`` for a censored row."""
    if entry is not None:
        entry = per_subject("entry", entry, time)
        refuse(~(entry >= 0), "entry is negative or NaN", "Give 0 for a subject observed from the start.")
        remedy = (
            "Count both from the same origin, and drop subjects who were never at risk under observation."
        )
        refuse((entry > time) | ((entry == time) & event), "entry is not before time", remedy)
    if lower is not None:
        lower = torch.where(event, per_subject("lower", lower, time), time)
        remedy = "Give the last time without the event: 0 if there is none, or time if it is exact."
        refuse(~((lower >= 0) & (lower <= time)), "lower is NaN, negative or after time", remedy)
        lower = lower if entry is None else torch.maximum(lower, entry)
    return entry, lower


def check_weights(value: Array, time: Tensor, refuse: Refuse = refuse_rows) -> Tensor:
    weights = per_subject("case_weights", value, time)
    refuse(
        ~((weights > 0) & weights.isfinite()),
        "case_weights is not a positive number",
        "Drop rows that should not count.",
    )
    return weights


def check_counts(value: Array, time: Array) -> Tensor:
    """Return the numbers of identical subjects as integers."""
    counts = one_each("counts", as_tensor("counts", value).detach(), as_tensor("time", time).flatten())
    remedy = "Give the number of subjects in each row and drop the empty rows, or pass case_weights."
    refuse_rows(~((counts >= 1) & (counts % 1 == 0)), "counts is not a whole number from 1 up", remedy)
    check_total(float(counts.double().sum()))
    return counts.long()


def check_total(total: float) -> None:
    """Each subject that a count stands for is held in memory."""
    remedy = "If they are sampling weights, pass them as such. Otherwise fit a random sample of the subjects."
    check_subjects(total, 1, "the counts", remedy)


def _competing(value: Array, data: SurvivalData) -> Tensor | None:
    flags = per_subject("competing", value, data.time)
    remedy = "Code 1 or True where a competing event ended the follow-up."
    refuse_rows((flags != 0) & (flags != 1), "competing is neither 0 nor 1", remedy)
    remedy = "Mark only the event of interest in event."
    refuse_rows(data.event & (flags == 1), "event and competing are both true", remedy)
    return flags == 1 if flags.any() else None


def label_numbers(name: str, value: Array) -> tuple[Tensor, list[str]]:
    """Labels of any kind as 0, 1, …, and the text of each, in which 3.0 reads 3."""
    labels = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    if labels.dtype.kind == "O":  # None, NaN and pandas' NA, which has no truth value
        missing = np.array([label is None or repr(label) in ("nan", "<NA>", "NaT") for label in labels.flat])
        labels = labels.astype(str)
    else:
        missing = labels != labels
    if missing.any():
        rows = name_rows(np.flatnonzero(missing).tolist())
        raise InputError(f"{name} is missing in {rows}. Give such a row a label of its own, or drop it.")
    distinct, numbers = np.unique(labels, return_inverse=True)
    texts = distinct.astype(str).tolist()
    texts = [re.sub(r"^(-?\d+)\.0$", r"\1", text) if text.endswith(".0") else text for text in texts]
    return torch.as_tensor(numbers.reshape(labels.shape), device="cpu"), texts


def _cluster_numbers(value: Array, time: Tensor) -> Tensor:
    numbers, labels = label_numbers("cluster", value)
    if len(labels) == 1:
        raise InputError(
            "cluster has one label only, which leaves no independent replicate. Check it, or leave it out."
        )
    return one_each("cluster", numbers, time)


def check_strata(
    data: SurvivalData, value: Array | None, given: Tensor, rows: Tensor | slice = slice(None)
) -> tuple[SurvivalData, list[str]]:
    """Add any strata to checked data, which are ``rows`` of the ``given`` times. Return the labels too."""
    if value is None:
        return data, []
    numbers, labels = label_numbers("strata", value)
    used, strata = one_each("strata", numbers, given)[rows].unique(return_inverse=True)
    labels = [labels[number] for number in used.tolist()]
    for j in (data.z.amin(0) < data.z.amax(0)).nonzero()[:1, 0].tolist():  # the treatment, if there is one
        own = data.z[:, j]
        if (own.new_zeros(len(labels)).index_copy(0, strata, own)[strata] == own).all():
            raise InputError(
                f"No stratum has two values of {data.names['z'][j]}, so its effect cannot be learnt within "
                "strata. If whole sites were allocated together, name them as clusters instead. If another "
                "column is the treatment, put that first."
            )
    if data.subject is not None and ((data.z.diff(dim=0) != 0).any(1) & (data.subject.diff() == 0)).any():
        sizes = strata.new_zeros(int(data.subject[-1]) + 1).index_copy(0, data.subject, strata).bincount()
        if sizes[sizes < _SMALL_STRATUM].sum() > sizes.sum() / 2:
            raise InputError(
                f"Most subjects are in strata of under {_SMALL_STRATUM}, where a treatment that changes "
                "would reveal their own outcomes. Merge the strata, or name them as clusters instead."
            )
    return replace(data, strata=strata), labels


def check_study(
    data: SurvivalData,
    *,
    entry: Array | None,
    lower: Array | None,
    case_weights: Array | None,
    cluster: Array | None,
    competing: Array | None = None,
) -> SurvivalData:
    """Add the study's design to checked data."""
    entry, lower = check_window(data.event, data.time, entry, lower)
    return replace(
        data,
        entry=entry if entry is not None and entry.any() else None,
        lower=lower,
        case_weights=None if case_weights is None else check_weights(case_weights, data.time),
        cluster=None if cluster is None else _cluster_numbers(cluster, data.time),
        competing=None if competing is None else _competing(competing, data),
    )
