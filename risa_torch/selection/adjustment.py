"""Before the search: the terms that must join the model because they confound."""

from risa_torch.data.nested import map_tensors, on_host
from risa_torch.data.survival import SurvivalData
from risa_torch.inference.confounding import Adjustment, confounding, rows_to_check
from risa_torch.mixture.likelihood import of_block, rowwise
from risa_torch.search.prepare import Prepared
from risa_torch.search.sampling import working_fit

# In standard errors. A term that was not needed does no harm in the model, but a false warning does.
TO_ADJUST, TO_WARN = 2.0, 3.0


def confounding_terms(source: SurvivalData, prepared: Prepared, significant: float) -> Adjustment | None:
    """From one group's fit to the first of the shuffled rows, on the host."""
    columns = source.x.shape[1] + source.w.shape[1]
    if not columns or prepared.views.whole.baseline:
        return None
    some = slice(rows_to_check(columns))
    data, rows = on_host(prepared.data.rows(some)), on_host(source.rows(prepared.order[some]))
    params = working_fit(data, prepared.views.whole)
    score = of_block(params, "beta", rowwise(data, params).score[0])[0]
    found = confounding(rows, score.double(), len(source.time), significant)
    return map_tensors(found, lambda tensor: tensor.to(source.time.device))
