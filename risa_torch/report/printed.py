"""The summary that ``print_summary`` and ``risa fit`` print."""

import textwrap

from risa_torch.report.analysis import Analysis
from risa_torch.report.findings import cautions, effects, exploration, headline, sample_size
from risa_torch.report.limits import scope
from risa_torch.report.shown import LOWER, UPPER, coefficients

_LEGENDS = {
    "membership 1": "Under membership it is a ratio of the odds of that group against group 0.",
    "adjustment": "Under adjustment it is a time ratio in all groups, for what marks them. The marker is a\n"
    "score of those covariates, in standard deviations.",
    "graded_effect": "Under graded_effect it is the factor in the time ratio for each standard deviation\n"
    "of a score of the candidates. Its interval allows that the score may rest on the wrong ones.",
    "graded_cure": "Under graded_cure it is that factor in the odds ratio of cure.",
    "cure": "Under cure it is a ratio of the odds of being cured, or for the intercept the odds themselves.",
    "spread": "Under spread it is a ratio of the spreads of log time.",
    "late_effect": "Under late_effect it is the time ratio after the change point, over the one before it.",
    "z_spread": "Under z_spread it is a ratio of the spreads of log time. That column's time ratio above\n"
    "holds at one time only.",
}


def summary_text(fitter: Analysis, decimals: int) -> str:
    """The finding, its warnings and the coefficient table."""
    model, coding, dropped = fitter.model_, fitter._coding, getattr(fitter, "dropped_", [])

    def paragraph(text: str) -> str:
        return textwrap.fill(text, 100, subsequent_indent="  ")

    shown = ["coef", "se(coef)", "exp(coef)", LOWER, UPPER, "p"]
    stated = coefficients(model, coding)
    table = stated.droplevel(1).set_index("label", append=True)
    table = table[shown].rename(columns={LOWER: "lower 95%", UPPER: "upper 95%"})
    table.index.names = model.summary.index.names
    least = 10.0**-decimals

    def number(value: float) -> str:
        """Significant digits, where the decimals would show nothing or too much."""
        is_extreme = 0 < abs(value) < least / 2 or abs(value) >= 1e9
        return f"{value:.1e}" if is_extreme else f"{value:.{decimals}f}"

    formatters = {"p": lambda p: f"<{least:.{decimals}f}" if p < least else f"{p:.{decimals}f}"}
    blocks = [
        [f"{headline(model, coding, fitter._modifiers())}.", sample_size(model, coding, dropped)],
        effects(fitter),
        scope(model, coding),
        exploration(fitter),
        [f"Warning: {note}" for note in cautions(model, coding)],
    ]
    parts = ["\n".join(map(paragraph, block)) for block in blocks if block]
    parts.append(table.to_string(float_format=number, formatters=formatters, na_rep=""))
    parts.append("For group and common effects, exp(coef) is a time ratio; lower and upper bound it.")
    if coding.baselines:
        parts[-1] += "\nFor a baseline it is the time itself."
    parts[-1] += "".join(f"\n{text}" for param, text in _LEGENDS.items() if param in table.index)
    if not stated["is_known"].all():
        parts[-1] += "\nA row without numbers is one that these data cannot determine."
    return "\n\n".join(parts)
