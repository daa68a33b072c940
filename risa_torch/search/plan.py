"""What a search may try, and the rule by which one of its fits wins."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch

from risa_torch.mixture.laws import Family
from risa_torch.mixture.shaped import Flexible
from risa_torch.search.stage import Candidate
from risa_torch.search.views import View, Views

CLEARLY = 6.0  # a gap in the criterion that counts as strong evidence


@dataclass(frozen=True)
class Plan:
    """Each choice lists what may be reported: ``(False,)``, ``(True,)`` or both."""

    views: Views
    whole: View  # all of z varies
    families: Sequence[Family]  # named ones
    flexible: tuple[bool, ...]
    single_peak: bool  # whether a flexible law may be reported only for one group, and if it is unimodal
    cure: tuple[bool, ...]
    arms: tuple[float, float] | None  # see ``Stage``
    own_spread: tuple[bool, ...]
    rivals: bool  # whether groups must beat other explanations, and each column earn its varying
    flexible_rival: bool  # whether a flexible law is one of those
    n_groups: int | None
    limit: int  # the largest K to try
    generator: torch.Generator
    tol: float
    max_iter: int
    tick: Callable[[int], object]

    def reportable(self, fit: Candidate) -> bool:
        """Whether the user's settings allow this model; the others are only starts or rivals."""
        form = fit.form
        return (
            (form.k == 1 or any(fit.view.varies))
            and form.k <= self.limit
            and isinstance(form.family, Flexible) in self.flexible
            and not (
                self.single_peak and isinstance(form.family, Flexible) and (form.k > 1 or not fit.is_unimodal)
            )
            and bool(form.cure) in self.cure
            and (form.k == 1 or form.own_spread in self.own_spread)
        )

    def rival(self, pool: Iterable[Candidate]) -> Candidate | None:
        """The best model in which the effect of z is the same for all."""
        fits = list(filter(is_rival, pool))
        return (
            min(fits, key=lambda fit: fit.criterion, default=None)
            if self.rivals and not self.n_groups
            else None
        )

    def by_size(self, pool: Sequence[Candidate]) -> dict[int, tuple[Candidate, bool]]:
        """Each K's best reportable fit, and whether it may be chosen.

        It may not if it is inadmissible, or if it claims that an effect differs and a rival does as
        well. Where the data show a cured share, its imitations may not either: a group that hardly fails,
        and a law whose long tail is not clearly better.
        """
        rival, fits = self.rival(pool), sorted(filter(self.reportable, pool), key=lambda fit: fit.merit)
        cured = {fit.k: fit for fit in fits if fit.form.cure and fit.admissible}
        uncured = {fit.k: fit for fit in fits if not fit.form.cure and not fit.form.family.long_tail}
        cured = {k: fit for k, fit in cured.items() if k not in uncured or fit.merit > uncured[k].merit}

        def stands(fit: Candidate) -> bool:
            beaten = rival is not None and claims_effects(fit) and rival.criterion <= fit.criterion
            is_cure = fit.thin and fit.k - 1 in cured
            if fit.form.family.long_tail and not fit.form.cure and fit.k in cured and len(self.families) > 1:
                return fit.admissible and not beaten and fit.criterion < cured[fit.k].criterion - CLEARLY
            return fit.admissible and not (beaten or (is_cure and not self.n_groups))

        found = {fit.k: (fit, False) for fit in fits} | {fit.k: (fit, True) for fit in fits if stands(fit)}
        return dict(sorted(found.items()))

    def winner(self, pool: Sequence[Candidate]) -> Candidate:
        """The best fit with the fixed K, or the one with the least criterion of those that may be chosen."""
        table = self.by_size(pool)
        if self.n_groups:
            return table[self.n_groups][0]
        return min(table.values(), key=lambda row: (not row[1], row[0].criterion))[0]

    def contenders(self, pool: Sequence[Candidate]) -> list[Candidate]:
        """The best fit of each K, the rivals, and the winner's peers that more rows could put ahead."""
        winner = self.winner(pool)
        kept = [fit for k, (fit, _) in self.by_size(pool).items() if k <= winner.k + 1]
        peers = [f for f in pool if f.k == winner.k and self.reportable(f) and f is not winner]
        peers.sort(key=lambda fit: fit.merit, reverse=True)
        kept += [
            fit for fit in peers[:2] if fit.objective > winner.objective - 6 and fit.price <= winner.price
        ]
        kept += sorted((f for f in peers if f.objective > winner.objective + 2), key=lambda f: -f.objective)[
            :1
        ]
        kinds = (lambda f: f.k == 1 and f.form.family.sets_scale), (lambda f: f.k > 1 and f.view.baseline)
        kept += [best_of(fits) for kind in kinds if self.rivals and (fits := list(filter(kind, pool)))]
        kept += filter(None, [self.rival(pool)])
        return list({id(fit): fit for fit in kept}.values())


def claims_effects(fit: Candidate) -> bool:
    """Whether the fit says that an effect of z, and not just the baseline, differs between groups."""
    return fit.k > 1 and not fit.view.baseline


def is_rival(fit: Candidate) -> bool:
    """Whether the fit explains the data with one effect for all.

    It need not be admissible: a few late outliers are no finding, but they are an explanation. Only
    a spread that has collapsed, or an unseen cure that may depend on z, does not count.
    """
    return not claims_effects(fit) and (fit.admissible or not (fit.form.own_spread or 1 in fit.form.cure))


def best_of(fits: Iterable[Candidate]) -> Candidate:
    """The admissible fit of the highest merit, or failing that any."""
    return max(fits, key=lambda fit: fit.merit)
