"""The German credit tables."""

import math
from collections import Counter
from collections.abc import Sequence

from experiments.pages import markdown
from experiments.paper.printed import printed_credit
from experiments.paper.tables import chooses_groups, name_of
from risa_torch.sweep.cell_rows import CellRows, statistic
from risa_torch.sweep.store import Row


def first_draw(outcome: CellRows) -> Row | None:
    """The draw that the coefficient table and the density plots show."""
    return next((row for row in outcome.fitted if row["replication"] == 0), None)


def _entry(estimate: float, se: float | None) -> str:
    if not se:
        return f"{estimate:z.3f} [–]"
    p = math.erfc(abs(estimate) / se / math.sqrt(2))
    return f"{estimate:z.3f} [{se:.3f}], {'<0.001' if p < 0.001 else f'{p:.3f}'}"


def coefficients(outcomes: Sequence[CellRows]) -> str:
    """Table 5, as "estimate [standard error], p". Groups are in descending order, as the paper's are."""
    columns: dict[str, dict[str, str]] = {}
    names = outcomes[0].cell.design.x
    for outcome in filter(chooses_groups, outcomes):
        if row := first_draw(outcome):
            groups = sorted(
                zip(row["rho"], row["rho_se"], strict=True), key=lambda pair: pair[0], reverse=True
            )
            ours = {f"rho{k}": _entry(rho[0], se[0]) for k, (rho, se) in enumerate(groups, start=1)}
            ours |= dict(zip(names, map(_entry, row["beta"], row["beta_se"]), strict=True))
            columns[name_of(outcome)] = ours
        if theirs := printed_credit(outcome.cell.labels["method"]):
            text = {term: "{estimate} [{se}], {p}".format(**entry) for term, entry in theirs.items()}
            columns[f"{name_of(outcome)}, printed"] = text
    groups_found = max(len(column) for column in columns.values()) - len(names)
    terms = {f"rho{k}": f"ρ<sub>{k}</sub>" for k in range(1, groups_found + 1)} | {x: f"`{x}`" for x in names}
    return markdown(
        {"Term": shown} | {title: column.get(term, "") for title, column in columns.items()}
        for term, shown in terms.items()
    )


def stability(outcomes: Sequence[CellRows]) -> str:
    """How many draws gave each K̂."""
    counts = [(outcome, Counter(outcome.n_groups())) for outcome in filter(chooses_groups, outcomes)]
    seen = sorted({k for _, count in counts for k in count} | {1, 2})
    return markdown(
        {
            "Method": name_of(outcome),
            "Printed K̂": sum(t.startswith("rho") for t in printed_credit(outcome.cell.labels["method"]))
            or "",
            **{f"K̂ = {k}": count[k] for k in seen},
            "Mean": statistic("mean", outcome.n_groups()).text(2),
            "Draws": outcome.runs,
        }
        for outcome, count in counts
    )
