"""A user's own table as a design: refitted, resampled, or given a placebo or a planted effect."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risa_torch.data.checks import number_above, one_of
from risa_torch.errors import InputError
from risa_torch.sweep.batch import Dataset
from risa_torch.sweep.designs import planting
from risa_torch.sweep.designs.trial import Trial
from risa_torch.sweep.designs.user_file import Coded, UserFile

# How the replications can differ, in the words of the summary.
REPLICATES = {
    "bootstrap": "Under bootstrap, each run draws the table's subjects with replacement. The default method "
    "does not count copies as further evidence, so a run is worth about half the table, and many runs may "
    "miss even a real finding.",
    "seeds": "Under seeds, each run is the same table. That shows whether a finding depends on the random "
    "starts, and not whether it would hold in other data.",
    "placebo": "Under placebo, each run shuffles the varying covariates, so they have no effect unless one "
    "was planted. Without one, a rejection or a differing effect is a false finding.",
}
_OF_AN_EFFECT = ("time_ratio", "share", "marker", "change_point")

Arrays = dict[str, Any]  # under the names of the arguments of ``RISAModel.fit``


@dataclass(frozen=True)
class Table(UserFile):
    """Your own file, and how its replications differ.

    Each [option of ``risa fit``](commands.md#risa-fit) that says how to read the table is a key too, from
    ``--time`` to ``--decimal``: ``--event-value`` is ``design.event_value``.

    Attributes:
        path: The file.
        effect_of: The varying covariate whose average effect is estimated, and in which any effect is
            planted, as in ``arm[T.high]``. By default it is the first that has two values or a few levels,
            and its first level after the reference.
        replicate: ``bootstrap``, ``seeds`` or ``placebo``. By default it is the first, or the last if
            ``effect`` is set.
        effect: An effect to plant in the placebo, as in a trial. The next four keys need it.
        time_ratio, share: As in a trial.
        marker: A term of a formula, such as ``age`` or ``I(age < 50)``. Under ``marked`` the responders are
            the ``share`` with its highest values, or all those with the higher of its two values.
        change_point: The time at which a delayed effect starts, or a waning one ends. By default 30% of the
            events come before it.
        horizon: The time for the average effect. By default it is that of ``risa fit``.
    """

    replicate: str | None = None
    effect: str | None = None
    time_ratio: float | None = None
    share: float | None = None
    marker: str | None = None
    change_point: float | None = None
    horizon: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        defaults: dict[str, Any] = {"replicate": "bootstrap"}
        if self.effect is not None:
            defaults = {"replicate": "placebo", "time_ratio": Trial.time_ratio, "share": Trial.share}
        elif idle := [name for name in _OF_AN_EFFECT if getattr(self, name) is not None]:
            raise InputError(
                f"design.{idle[0]} describes a planted effect, and there is none. Set design.effect to one "
                f"of {', '.join(planting.EFFECTS)}."
            )
        for name, value in defaults.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)
        one_of("design.replicate", self.replicate, REPLICATES)
        for name in ("time_ratio", "change_point", "horizon"):
            if getattr(self, name) is not None:
                number_above(f"design.{name}", getattr(self, name), 0)
        if self.effect is not None:
            self._check_planting()

    def _check_planting(self) -> None:
        one_of("design.effect", self.effect, planting.EFFECTS)
        planting.check_share("design.share", self.share)
        if self.replicate != "placebo":
            raise InputError(
                f"An effect is planted in a placebo: leave out design.replicate={self.replicate}."
            )
        if self.effect == "none":
            return
        if self.time_ratio and self.time_ratio < 1:
            raise InputError(
                f"design.time_ratio is {self.time_ratio:g}: pass 1 or more. Times can only be lengthened, "
                "because no one knows when a censored subject would have had the event."
            )
        if self.entry is not None or self.lower is not None:
            raise InputError(
                "An effect cannot be planted under delayed entry or intervals, because it would change who "
                "entered or at which visit an event was seen. Use design=trial."
            )
        if self.competing_value is not None:
            raise InputError(
                "An effect cannot be planted beside competing events, because no one knows whether one would "
                "have come before a later event. Leave out design.competing_value to count them as censoring."
            )
        if self.effect == "marked" and not (self.marker and self.membership):
            raise InputError(
                "design.effect=marked needs design.marker, which marks the responders, and "
                "design.membership, the candidates among which to look for it."
            )

    def sample(self, seed: int | Sequence[int] = 0) -> Dataset:
        """Draw a replication, which depends on the file, the settings and ``seed`` alone."""
        rng, coded = np.random.default_rng(seed), self.coded(self.marker)
        arrays, names = coded.arrays, coded.names
        facts: dict[str, Any] = {"randomised": self.randomised, "effect_of": coded.treatment}
        if coded.treatment is not None:
            facts["horizon"] = self.horizon or coded.horizon
        if self.replicate == "seeds":
            return Dataset(**arrays, names=names, seed=int(rng.integers(2**31)), **facts)
        if self.replicate == "bootstrap":
            arrays = _resampled(arrays, rng)
        else:
            arrays, names = _with_placebo(arrays, names, rng)
            arrays, truth = self._planted(arrays, coded, rng)
            facts |= {"randomised": True, "truth": truth}
        arrays, names = _without_lost_columns(arrays, names)
        return Dataset(**arrays, names=names, **facts)

    def _planted(
        self, arrays: Arrays, coded: Coded, rng: np.random.Generator
    ) -> tuple[Arrays, dict[str, Any]]:
        """The data with the effect, and what is then known of the truth."""
        z, event, time = (arrays[name] for name in ("z", "event", "time"))
        rho, truth = np.zeros((1, z.shape[1])), {"survival": 0.0, "rmst": 0.0}
        is_ratio = True  # whether rho describes the effect
        if self.effect and self.effect != "none" and self.time_ratio and self.time_ratio != 1:
            column, responds = _treatment(coded), self._responders(coded, rng)
            change_point = self.change_point or planting.usual_change_point(event, time)
            factor = planting.time_factor(self.effect, self.time_ratio, change_point, time)
            treated = z[:, column] == z[:, column].max()
            event, time = planting.lengthened(event, time, np.where(treated & responds, factor, 1.0), rng)
            arrays, truth = arrays | {"event": event, "time": time}, {}
            rho[0, column] = math.log(self.time_ratio)
            is_ratio = self.effect not in planting.CHANGING and bool((z[:, column] == treated).all())
            if self.effect in planting.IN_A_SHARE:
                arrays, rho = arrays | {"labels": responds}, np.vstack([0 * rho, rho])
        if not _varies(z).all():  # Subgroup intercepts describe the real data, whose groups no one knows.
            return arrays, truth
        return arrays, {**truth, "n_groups": len(rho), **({"rho": rho} if is_ratio else {})}

    def _responders(self, coded: Coded, rng: np.random.Generator) -> NDArray:
        assert self.share is not None
        by_chance = rng.random(len(coded.arrays["time"])) < self.share
        if self.effect != "marked":
            return by_chance | (self.effect != "hidden")
        assert coded.marker is not None
        # The cut that comes nearest to the share, so that tied values stay together.
        values, counts = np.unique(coded.marker, return_counts=True)
        above = 1 - counts.cumsum()[:-1] / counts.sum()
        return coded.marker > values[np.abs(above - self.share).argmin()]


def _treatment(coded: Coded) -> int:
    """The column of z in which an effect is planted."""
    column = None if coded.treatment is None else coded.names["z"].index(coded.treatment)
    if column is None or len(np.unique(coded.arrays["z"][:, column])) != 2:
        raise InputError(
            "An effect is planted in a treatment of two values, or in one arm, that is in design.varying and "
            "in no other formula. Put one there, or choose it with design.effect_of."
        )
    return column


def _varies(columns: NDArray) -> NDArray:
    return (columns != columns[:1]).any(0)


def _resampled(arrays: Arrays, rng: np.random.Generator) -> Arrays:
    """Draw subjects, or whole clusters, with replacement.

    The copies of one stay a single cluster. Counted as independent, they would pass for evidence of groups.
    """
    cluster = arrays.get("cluster", np.arange(len(arrays["time"])))
    count = cluster.max() + 1
    copies = np.bincount(rng.integers(count, size=count), minlength=count)
    rows = np.repeat(np.arange(len(cluster)), copies[cluster])
    return {name: values[rows] for name, values in (arrays | {"cluster": cluster}).items()}


def _with_placebo(
    arrays: Arrays, names: dict[str, list[str]], rng: np.random.Generator
) -> tuple[Arrays, dict[str, list[str]]]:
    """Shuffle z among the subjects, or among the clusters if each has one value. The real z joins x."""
    z, varies = arrays["z"], _varies(arrays["z"])
    if not varies.any():
        raise InputError(
            "A placebo takes the place of design.varying, which is constant. Put a treatment in it, or use "
            "design.replicate=bootstrap."
        )
    shuffled = z[rng.permutation(len(z))]
    if (cluster := arrays.get("cluster")) is not None:
        by_cluster = z[np.unique(cluster, return_index=True)[1]]
        if (by_cluster[cluster] == z).all():
            shuffled = by_cluster[rng.permutation(len(by_cluster))][cluster]
    real = [f"{name} (as recorded)" for name, kept in zip(names["z"], varies, strict=True) if kept]
    x = np.hstack([arrays["x"], z[:, varies]])
    return arrays | {"z": shuffled, "x": x}, names | {"x": names["x"] + real}


def _without_lost_columns(arrays: Arrays, names: dict[str, list[str]]) -> tuple[Arrays, dict[str, list[str]]]:
    """A rare level can lose all its events in a replication. The rest can be fitted without its column."""
    arrays, names = dict(arrays), dict(names)
    for key, rows in (("x", arrays["event"]), ("w", slice(None))):
        if key in arrays:
            kept = _varies(arrays[key][rows]) | np.isin(names[key], "Intercept")
            arrays[key], names[key] = arrays[key][:, kept], np.array(names[key])[kept].tolist()
    return arrays, names
