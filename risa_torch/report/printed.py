"""The summary that ``print_summary`` and ``risa fit`` print."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from risa_torch.report.findings import Findings
from risa_torch.report.fitted import Fitted
from risa_torch.report.overall import Overall
from risa_torch.report.ratio_table import LOWER, UPPER
from risa_torch.report.words import caveats
from risa_torch.report.words.answers import overall_effects
from risa_torch.report.words.exploration import exploration
from risa_torch.report.words.headline import headline
from risa_torch.report.words.ratios import effects
from risa_torch.report.words.scope import scope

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


def _paragraphs(sentences: Sequence[str], warnings: Sequence[str] = ()) -> str:
    texts = [*sentences, *(f"Warning: {note}" for note in warnings)]
    return "\n".join(textwrap.fill(text, 100, subsequent_indent="  ") for text in texts)


def _subgroups(overall: Overall) -> str:
    """A table of the effect in each named subgroup, and the tests that these are equal."""
    levels = overall.found.levels
    columns = {"Subjects": [f"{level.n_subjects:,}" for level in levels]}
    columns |= {title: [row.text for row in rows[1:]] for title, rows in overall.subgroups().items()}
    table = pd.DataFrame(columns, index=[level.words for level in levels])
    parts = [table.iloc[:, :2], table.iloc[:, 2:]] if overall.has_incidence else [table]  # three are too wide
    kind = ", unadjusted" * bool(overall.found.unadjusted)
    title = f"By subgroup{kind}, for {overall.title}, with 95% intervals:"
    return "\n".join([title, *(part.to_string() for part in parts), _paragraphs(overall.interactions())])


class Account(NamedTuple):
    """The summary's words. A saved fitter keeps them, since much in them needs the subjects."""

    text: str
    states_ratios: bool


def account(found: Findings, *, with_rows: bool = True) -> Account:
    """The overall effect, and whether it differs. A warning follows what it qualifies."""
    overall, size = overall_effects(found), caveats.sample_size(found, with_rows=with_rows)
    is_read = overall or found.test or not found.model.effects  # those say what may be concluded
    parts = [
        _paragraphs([*overall, size] if overall else [], caveats.overall_warnings(found)),
        *(_subgroups(one) for one in found.overall if one.found.levels),
        _paragraphs([f"{headline(found)}.", *([] if overall else [size])]),
        _paragraphs(
            [*effects(found), *([] if is_read else [caveats.reading(found)])],
            caveats.model_warnings(found, with_rows=with_rows),
        ),
        _paragraphs(scope(found)),
        _paragraphs(exploration(found), caveats.validation_warnings(found)),
    ]
    return Account("\n\n".join(filter(None, parts)), not found.objection)


def _saved(fitter: Fitted) -> Account | None:
    """Only a loaded fitter has one, and not from a file of an early format."""
    saved = None if hasattr(fitter, "data_") else fitter.model_.metadata_["table"].get("account")
    return saved and Account(str(saved["text"]), bool(saved["states_ratios"]))


def to_save(fitter: Fitted) -> dict[str, Any]:
    """Without the labels of dropped rows, which may identify subjects."""
    return (_saved(fitter) or account(fitter._findings(), with_rows=False))._asdict()


def summary_text(fitter: Fitted, decimals: int) -> str:
    """The account, and the coefficients if they are findings."""
    found = fitter._findings()
    words, stated = _saved(fitter) or account(found), found.coefficients
    if not words.states_ratios:
        return words.text
    shown = ["coef", "se(coef)", "exp(coef)", LOWER, UPPER, "p"]
    table = stated.droplevel(1).set_index("label", append=True)
    table = table[shown].rename(columns={LOWER: "lower 95%", UPPER: "upper 95%"})
    table.index.names = found.model.summary.index.names
    least = 10.0**-decimals

    def number(value: float) -> str:
        """Significant digits, where the decimals would show nothing or too much."""
        is_extreme = 0 < abs(value) < least / 2 or abs(value) >= 1e9
        return f"{value:.1e}" if is_extreme else f"{value:.{decimals}f}"

    formatters = {"p": lambda p: f"<{least:.{decimals}f}" if p < least else f"{p:.{decimals}f}"}
    parts = [words.text, table.to_string(float_format=number, formatters=formatters, na_rep="")]
    parts.append("For group and common effects, exp(coef) is a time ratio; lower and upper bound it.")
    if found.coding.baselines:
        parts[-1] += "\nFor a baseline it is the time itself."
    parts[-1] += "".join(f"\n{text}" for param, text in _LEGENDS.items() if param in table.index)
    if not stated["is_known"].all():
        parts[-1] += "\nA row without numbers is one that these data cannot determine."
    return "\n\n".join(parts)
