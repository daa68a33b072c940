"""The value labels of SAS, SPSS and Stata: categories, the ends of a scale, or codes for no answer."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from risa_torch.reading.notation import cell_text

# The key of ``frame.attrs`` that holds, for each labelled column, the code behind each label.
LABEL_CODES = "label_codes"
NO_ANSWER = re.compile(
    r"refus|unknown|missing\W*$|n.?t know|prefer not|declined( to|$)|skipped|inapplicable|\b(n/?a|dk)\W*$"
    r"|no (answer|response|data)|not (appl|asked|answered|ascert|assess|avail|done|known|meas|recor|stated)",
    re.IGNORECASE,
)


def apply_labels(frame: pd.DataFrame, name: str, meanings: Mapping[Any, str]) -> None:
    """Make categories of a column, in the order of their codes, unless its labels only annotate numbers."""
    codes = sorted(code for code in frame[name].dropna().unique() if code != "")
    bare = [code for code in codes if code not in meanings]
    if bare and not isinstance(bare[0], str):
        numbered = {code: text for code, text in meanings.items() if not isinstance(code, str)}
        answers = _answers(numbered, bare)
        low, high = min(answers, default=0), max(answers, default=0)
        is_scale = set(answers) <= {low, (low + high) / 2, high} and low < bare[0] and bare[-1] < high
        if is_scale or len(set(answers) & set(codes)) <= len(bare):
            frame[name] = frame[name].mask(frame[name].isin(numbered.keys() - answers))
            return
    if len(bare) == len(codes):
        return
    labels = {code: cell_text(meanings.get(code)) or cell_text(code) for code in codes}
    uses = Counter(labels.values())
    labels = {
        code: f"{text} ({cell_text(code)})" if uses[text] > 1 else text for code, text in labels.items()
    }
    frame[name] = pd.Categorical(frame[name].map(labels), categories=list(labels.values()))
    frame.attrs.setdefault(LABEL_CODES, {})[name] = {text: cell_text(code) for code, text in labels.items()}


def _answers(meanings: Mapping[float, str], bare: list[float]) -> list[float]:
    """The labelled codes that are values, beside the sorted ``bare`` ones.

    In any language, a code for no answer is one like -9, 9 or 999 that lies apart from the values. A label
    that repeats its number, such as "99 or older", vouches for it.
    """
    worded = {code: text for code, text in meanings.items() if not NO_ANSWER.search(text)}

    def is_apart(code: float) -> bool:
        if code < 0:  # A scale from -3 to 3 has both ends.
            return -code not in worded and (bare[0] >= 0 or code < 2 * bare[0] - bare[-1])
        if code in (8, 9):  # as has one from 1 to 9
            return code > bare[-1] + 2 and sorted(worded) not in ([0, code], [1, code])
        return code > bare[-1] and bool(re.fullmatch(r"9+[5-9]|([678])\1+|9+\.9+", cell_text(code)))

    return [k for k, text in worded.items() if cell_text(k) in re.findall(r"-?\d+", text) or not is_apart(k)]
