"""The error law of a fit whose follow-up ends before most subjects have failed.

The criterion can then hardly tell the laws apart, and they differ widely in the part that is not seen. So
chance must not choose among them. Weibull times are the simplest: their hazard keeps the trend that it has.
"""

from dataclasses import replace

from risa_torch.mixture.families import get_family
from risa_torch.search.conversions import converted
from risa_torch.search.ranking import CLEARLY
from risa_torch.search.search import Found


def with_simplest_law(found: Found) -> Found:
    """Give one group without cure Weibull times, unless its own law fits clearly better."""
    sample, fit = found.sample, found.fit
    spec = fit.spec.but(family=get_family("extreme_value"))
    if (
        fit.k > 1
        or spec.cure
        or spec == fit.spec
        or not (sample.plan.automatic and sample.plan.reports(spec))
    ):
        return found
    if sample.data.last_survival < 0.5:
        return found
    bar = fit.criterion + CLEARLY
    [simplest] = sample.fit([fit.start(converted(sample, fit.params, spec))], lambda _: bar, sample.plan.tol)
    return replace(found, fit=simplest) if simplest.converged and simplest.criterion < bar else found
