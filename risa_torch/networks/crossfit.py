"""Replace x by its common effect and the propensities, each learnt without the subject's own outcome.

A network's output on its own training rows has absorbed part of their errors, and of their groups. Out of
fold it is a covariate like any other, so the search, the standard errors and the tests apply as they are.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from risa_torch.data.standardize import canonical_order, centre_and_scale, standardised
from risa_torch.data.survival import (
    SurvivalData,
    check_aligned,
    check_event_count,
    column_names,
    with_constant,
)
from risa_torch.errors import InputError
from risa_torch.networks.features import standardisation
from risa_torch.networks.learner import Learner, Learnt, Task, fold_numbers
from risa_torch.networks.network import OWN, Network
from risa_torch.networks.own import MakeModule, OwnModules, probe, takes_indices
from risa_torch.networks.perceptron import Perceptrons
from risa_torch.networks.ridge import Ridge
from risa_torch.search.prepare import prepare
from risa_torch.search.sampling import cluster_sums
from risa_torch.search.stepwise import independent

COMMON_EFFECT = "network output"
PREDICTS = 2.0  # the standard errors by which a propensity must correlate with its column of z, out of fold


def cross_fitted(
    source: SurvivalData,
    x: Tensor,
    names: Sequence[str] | None,
    network: str | MakeModule,
    generator: torch.Generator,
    tick: Callable[[int], object],
) -> tuple[SurvivalData, Network]:
    """``source``, which has no x, with the learnt columns as its x; and what gives them for new subjects."""
    check_aligned({"z": source.z, "x": x})
    check_event_count(int(source.event.sum()), source.z.shape[1] + source.intercept + 1)
    if x.ndim > 2 and isinstance(network, str):
        raise InputError(
            f"x has shape {tuple(x.shape)}, but network={network!r} takes (n, columns). Flatten it, or pass "
            "a function that makes your own module."
        )
    inputs = column_names({} if names is None else {"x": names}, {"x": x})["x"] if x.ndim == 2 else []
    as_given = not isinstance(network, str) and takes_indices(probe(network), x)
    centre, scale = standardisation(x)
    if scale.isinf().all():
        raise InputError("x is the same for every subject, so a network has nothing to learn. Check it.")
    if not as_given:
        x = (x - centre) / scale if x.ndim == 2 else (x.float() - centre) / scale

    ordered = _canonical(source, x)
    prepared = prepare(source.rows(ordered), generator, torch.float64, read_ties=source.lower is None)
    order = ordered[prepared.order]
    task = Task(x[order], prepared.data, fold_numbers(prepared.cluster, order), generator, tick)
    learner = _learner(network, task)

    zero = source.time.new_zeros(())
    found = {COMMON_EFFECT: (learner.common_effect(), zero, zero + prepared.scaling.scale)}
    for name, column in zip(source.names["z"], source.z[order].T, strict=True):
        if column.min() < column.max():
            (mean,), (spread,) = centre_and_scale(column[:, None])
            propensity = learner.mean_of(target := (column - mean) / spread)
            if _predicts(propensity, target, task, prepared.cluster):
                found[f"propensity of {name}"] = propensity, mean, spread

    learnt, means, units = zip(*found.values(), strict=True)
    mean, unit = torch.stack(means), torch.stack(units)
    columns = (mean + unit * torch.stack([part.out_of_fold for part in learnt], 1))[order.argsort()]
    kept = _estimable(source, columns)
    offset = mean + unit * torch.stack([part.offset for part in learnt])
    weights = {str(place): learnt[j].weights for place, j in enumerate(kept)}
    kind = network if isinstance(network, str) else OWN
    return (
        replace(source, x=columns[:, kept], names=source.names | {"x": [list(found)[j] for j in kept]}),
        Network(kind, list(x.shape[1:]), inputs, as_given, centre, scale, unit[kept], offset[kept], weights),
    )


def _learner(network: str | MakeModule, task: Task) -> Learner:
    if isinstance(network, str):
        return Ridge(task) if network == "linear" else Perceptrons(task)
    return OwnModules(task, network)


def _canonical(source: SurvivalData, x: Tensor) -> Tensor:
    """An order of the rows that depends on their contents alone, and so makes the folds do likewise."""
    known = torch.cat([source.z, source.time.log()[:, None], source.event[:, None], x.flatten(1)[:, :256]], 1)
    return canonical_order(standardised(known))


def _predicts(propensity: Learnt, target: Tensor, task: Task, cluster: Tensor | None) -> bool:
    """A shrunken common effect leaves some confounding behind, which a propensity in the model removes."""
    products = cluster_sums(task.data.row_weight * propensity.out_of_fold * target, cluster)
    return bool(products.sum() > PREDICTS * products.norm())


def _estimable(source: SurvivalData, columns: Tensor) -> list[int]:
    """The learnt columns that z and the earlier ones do not span, among the events."""
    if not columns.isfinite().all():
        raise InputError("The network's output is NaN or infinite for some subjects. Check the module.")
    design = with_constant(standardised(torch.cat([source.z, columns], 1)[source.event]))
    first = 1 + source.z.shape[1]
    kept = [j - first for j in independent(design.T) if j >= first]
    if 0 not in kept:
        raise InputError(
            "The network's output is constant, or a linear function of z. Check that the module's output "
            "depends on x, and that x holds more than the columns of z."
        )
    return kept[: int(source.event.sum()) - first - 1] or [0]
