"""What modifies an effect, in words. They claim a cause only where the user said it was randomised."""

import math
from fractions import Fraction

from risa_torch.formulas.coding import Coding
from risa_torch.inference.modifiers import LEVEL, ModifierTest
from risa_torch.model import RISAModel
from risa_torch.model.profiles import Condition, Rule
from risa_torch.report.shown import (
    amount,
    effect_columns,
    factors_of,
    gate_columns,
    level_of,
    listed,
    p_is,
    percent,
    rounded,
)


def is_randomised(name: str, coding: Coding) -> bool:
    """Whether a coded column belongs to the treatment that the user said was randomised."""
    return coding.randomised and listed([name]) == listed(effect_columns(coding)[:1])


def sides(name: str, coding: Coding) -> tuple[str, str] | None:
    """In words, who has the lower and who the higher value of a coded column that has two."""
    if level := level_of(name):
        others = [other for other in coding.levels.get(level[0].strip("`"), []) if other != level[1]]
        low = f"= {others[0]}" if len(others) == 1 else f"other than {level[1]}"
        return f"{level[0]} {low}", " = ".join(level)
    if pair := coding.pairs.get(name):
        return f"{name} = {amount(pair[0])}", f"{name} = {amount(pair[1])}"
    return None


def change(name: str, coding: Coding) -> str:
    """The change in a varying column whose effect is stated."""
    both = sides(name, coding)
    return both[1] if both else f"one unit more of {name}"


def tested(model: RISAModel, coding: Coding, test: ModifierTest) -> list[str]:
    """The test's verdict, and how the groups of the fit stand to it."""
    count, lead, of = len(test.modifiers), test.modifiers[0], listed(effect_columns(coding))
    caused = all(is_randomised(name, coding) for name in effect_columns(coding))
    what = f"the effect of {of} on" if caused else f"the association of {of} with"
    tried = f"{count} candidate covariate{'s' * (count > 1)}"
    verdict = "evidence" if test.p_value <= 0.01 else "some evidence" if test.rejects else "no clear evidence"
    first = (
        f"A search of {tried} finds {verdict} that {what} the time to the event differs with "
        f"{'them' if count > 1 else 'it'} (global {p_is(test.p_value)})."
    )
    if test.rejects and count > 1:
        first += f" The leading one is {listed([lead.covariate])} (adjusted {p_is(lead.p)})"
        first += "." if lead.p <= LEVEL else ", but the data do not single out any one."
    return [first, *_against_the_fit(model, coding, test)]


def _against_the_fit(model: RISAModel, coding: Coding, test: ModifierTest) -> list[str]:
    marks, is_sparse = gate_columns(model, coding), model._fit.gate_columns is not None
    if model._fit.graded_by:
        return [
            "The model lets the effect differ with the candidates directly, since groups that they mark "
            "fit no better. It shrinks those differences towards 0."
        ]
    if model.n_groups_ == 1 and test.rejects:
        why = (
            "More groups were not looked for"
            if len(model.selection_) == 1 or is_sparse
            else 'The criterion charges a second group for every candidate, as the gate "sparse" would not'
        )
        return [f"{why}, so the one time ratio shown is an average over subjects who may differ."]
    if model.n_groups_ == 1:
        return []
    if test.rejects:
        return []
    if marks:
        return [f"The model tells its groups by {listed(marks)}, but this test does not confirm that."]
    return ["So the groups show in the outcomes alone, and no candidate tells who is in which."]


def _condition(condition: Condition, coding: Coding) -> str:
    if both := sides(condition.covariate, coding):
        return both[condition.above]
    return f"{condition.covariate} {'over' if condition.above else 'up to'} {amount(condition.threshold)}"


def _chance(share: float) -> str:
    """A probability as a reader would say it."""
    if not 0.05 <= share <= 0.95:
        return "almost all" if share > 0.5 else "almost none"
    plain = (Fraction(top, bottom) for bottom in (3, 4, 10) for top in range(1, bottom))
    nearest = min(plain, key=lambda fraction: abs(fraction - share))
    return f"about {nearest.numerator} in {nearest.denominator}"


def rule_in_words(rule: Rule, model: RISAModel, coding: Coding) -> str:
    """Who gains most, or is likeliest to be in the group with the highest time ratio."""
    who = (" or " if rule.either else " and ").join(_condition(one, coding) for one in rule.conditions)
    who = f"those with {who} ({percent(rule.share)} of subjects)"
    column, what = coding.varying.names.index(rule.effect_of), change(rule.effect_of, coding)
    if rule.scale == "log_time":
        inside, outside = (rounded(math.exp(min(mean, 700)), 2) for mean in (rule.inside, rule.outside))
        return (
            f"Among {who}, {what} has a time ratio of about {inside}. Among the others it is about {outside}."
        )
    if rule.horizon is not None:
        inside, outside = (f"{round(100 * mean):+d}" for mean in (rule.inside, rule.outside))
        return (
            f"Among {who}, {coding.survival} at time {amount(rule.horizon)} differs by about {inside} "
            f"percentage points with {what}. Among the others it differs by about {outside}."
        )
    effects, p = model.rho_[:, column], model.summary.loc[f"group {rule.group}", "p"].iloc[column]
    if not (is_randomised(rule.effect_of, coding) and p < 0.05):
        group = f"in which {what} has the highest time ratio"
    elif effects[rule.group] > 0:
        most = " most" * (int((effects > 0).sum()) > 1)
        group = f"in which {what} delays the event{most} (a benefit, if it is unwanted)"
    else:
        group = f"in which {what} hastens the event least"
    inside, outside = _chance(rule.inside), _chance(rule.outside)
    if inside == outside:
        inside, outside = percent(rule.inside), percent(rule.outside)
    return f"Of {who}, {inside} are in group {rule.group}, {group}. Of the others, {outside} are."


def leading_effect(test: ModifierTest, coding: Coding) -> str:
    """The varying column that the strongest candidate modifies, or the first if that is a baseline."""
    name, effects = test.modifiers[0].effect_of, effect_columns(coding)
    return name if name in effects else effects[0]


def reading(coding: Coding) -> str:
    """What may be concluded from the varying effects."""
    names = effect_columns(coding)
    others = [name for name in names if not any(is_randomised(part, coding) for part in factors_of(name))]
    sentences = []
    if len(others) < len(names):
        sentences.append(
            f"Since {listed(names[:1])} was randomised, the differences are its effects. A later event is a "
            "benefit if the event is unwanted, and a harm if it is wanted."
        )
    if others:
        sentences.append(
            f"The figures for {listed(others)} are associations, as no randomisation was declared. Hidden "
            "confounding remains: they may reflect differences between subjects that were not adjusted for."
        )
    return " ".join(sentences)
