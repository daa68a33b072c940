"""Formulas give formulaic's matrices, survive JSON, and run nothing."""

import json
from dataclasses import asdict

import formulaic
import numpy as np
import pandas as pd
import pytest

from risa_torch.errors import InputError, RISAWarning
from risa_torch.formulas.design import FormulaDesign

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": RNG.uniform(20, 80, 150),
        "dose mg": RNG.uniform(1, 5, 150),
        "site": RNG.choice(["a", "b", "c"], 150),
        "arm": RNG.choice(["no", "yes"], 150),
        "stage": RNG.choice([1, 2, 10], 150),
        "id": [f"p{i}" for i in range(150)],
    }
)


def learned(formula, frame=FRAME, role="varying"):
    design = FormulaDesign(role, formula)
    design.learn(frame)
    return design


@pytest.mark.parametrize(
    "formula",
    [
        "age + site",
        "arm * site + age:site",
        "(age + arm + site)**2",
        "np.log(`dose mg`) + I(age**2 / 100 - 1)",
        "C(stage) + C(site, contr.treatment('b'))",
        "C(site, levels=['c', 'a', 'b'])",
        "center(age) + scale(log(`dose mg`))",
        "bs(age, df=5) + poly(`dose mg`, 3):arm",
        "I((age > 50) & (site == 'b'))",
    ],
)
def test_a_reloaded_design_gives_formulaics_matrix_on_new_rows(formula):
    expected = formulaic.model_matrix(formula, FRAME).iloc[:, 1:]
    design = FormulaDesign(**json.loads(json.dumps(asdict(learned(formula)))))
    assert design.names == list(expected.columns)
    np.testing.assert_allclose(
        design.matrix(FRAME.iloc[7:9, ::-1]), expected.iloc[7:9].astype(float), atol=1e-12
    )


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("arm", ["arm[T.yes]"]),
        ("0 + arm", ["arm[T.yes]"]),
        ("1", ["Intercept"]),
        ("1 + arm", ["Intercept", "arm[T.yes]"]),
    ],
)
def test_there_is_a_constant_only_if_it_is_written(formula, names):
    assert learned(formula).names == names


def test_names_match_whatever_their_case_accents_and_spaces():
    frame = pd.DataFrame({" ÂGE ": [1.0, 2], "Dose  MG": [3.0, 4], "meal.cal": [1, np.e]})
    matrix = learned("age + dose_mg + log(meal.cal)", frame).matrix(frame)
    np.testing.assert_allclose(matrix, [[1, 3, 0], [2, 4, 1]])


def test_a_pandas_categorical_keeps_its_order_and_loses_unused_levels():
    frame = pd.DataFrame({"g": pd.Categorical(["lo", "hi", "lo"], ["none", "lo", "hi"])})
    assert learned("g", frame).names == ["g[T.hi]"]


@pytest.mark.parametrize("formula", ["site", "I(site == 'a')"])
def test_an_unseen_level_is_named_with_its_row(formula):
    with pytest.raises(InputError, match=r"'d' in row 11.*'a', 'b', 'c'"):
        learned(formula).matrix(pd.DataFrame({"site": ["A", "d"]}, index=[10, 11]))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "two", "1"], r"'two' in row 2.*C\(v\)"),
        (["12%", "5%", "5%", "7%"], "without units"),
        (["2024-01-31", "2024-02-01"] * 2, "should hold numbers"),
        (["0.5", "1,25", "2.5", "3"], "mixes decimal points.*row 1"),
        (["TRUE", "FALSE", "TRUE", "maybe"], "'maybe' in row 3"),
        (["Male", "male", "Male", "Female"], "'male' in row 1"),
        ([1, np.inf, 2, 3], "infinite in row 1"),
        (pd.to_timedelta([1, 2, 3, 4], "D"), "plain numbers"),
        (["a", "a", "a", "a"], "in every row"),
        (["a", "b", "c", "d"], "like an id"),
    ],
)
def test_a_doubtful_column_never_becomes_a_category(cells, message):
    with pytest.raises(InputError, match=message):
        learned("v", pd.DataFrame({"v": cells}))


def test_codes_are_categories_however_new_data_spell_them():
    design = learned("centre", pd.DataFrame({"centre": ["001", "002", "010"] * 2}))
    assert design.names == ["centre[T.002]", "centre[T.010]"]
    assert design.matrix(pd.DataFrame({"centre": [10.0, 2]})).tolist() == [[0, 1], [1, 0]]
    with pytest.raises(InputError, match="'999' in row 0"):
        design.matrix(pd.DataFrame({"centre": [999]}))


def test_many_codes_may_be_a_padded_number():
    frame = pd.DataFrame({"age": [f"{age:03}" for age in range(40, 60)] * 2})
    with pytest.warns(RISAWarning, match=r"20 categories.*I\(age\)"):
        learned("age", frame)
    assert learned("I(age)", frame).matrix(frame)[0] == 40


@pytest.mark.parametrize("formula", ["age*age", "age:age", "age * (arm + age)", "age:arm:age"])
def test_a_number_times_itself_is_offered_its_square(formula):
    with pytest.warns(RISAWarning, match=r"write I\(age\*\*2\)"):
        learned(formula)


@pytest.mark.parametrize("formula", ["age + age:arm", "(age + arm)**2", "site*site", "age + I(age*age)"])
def test_other_repeats_are_not(formula, recwarn):
    assert learned(formula).names and not recwarn


@pytest.mark.parametrize(
    ("usual", "slip"),
    [("b", "b."), ("north", "nroth"), ("St Ann", "St. Ann"), ("01", "1"), ("PLACEBO", "PLACBO")],
)
def test_a_level_that_nearly_spells_another_is_refused_unless_declared(usual, slip):
    frame = pd.DataFrame({"v": [slip] + [usual] * 40})
    assert len(learned("C(v)", frame).names) == 1
    with pytest.raises(InputError, match=rf"'{slip}' in row 0 and '{usual}' elsewhere.*C\(v\)"):
        learned("v", frame)


@pytest.mark.parametrize(
    "pair",
    [
        *[
            ("A+", "A-"),
            ("a", "b"),
            ("site 1", "site 2"),
            ("female", "male"),
            ("<5", ">5"),
            ("Drug", "Drug B"),
        ],
        *[
            ("Stage II", "Stage III"),
            ("IIIA", "IIIB"),
            ("pT1a", "pT1b"),
            ("ArmA", "ArmB"),
            ("Medicare", "Medicaid"),
        ],
    ],
)
def test_a_rare_level_that_truly_differs_is_not(pair, recwarn):
    assert learned("v", pd.DataFrame({"v": [pair[0]] * 40 + [pair[1]]})).names and not recwarn


def test_c_declares_that_similar_spellings_and_mixed_cells_are_categories():
    frame = pd.DataFrame({"v": ["AA", "Aa", "3", "AA"]})
    assert learned("C(v)", frame).matrix(frame).tolist() == [[1, 0], [0, 1], [0, 0], [1, 0]]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Intercept + age", "Write 1 for a constant"),
        ("agee", "Did you mean 'age'"),
        ("dose mg", "backticks"),
        ("y ~ age", "right-hand side"),
        ("age**2", r"I\(x\*\*2\)"),
        ("age - 1", "cannot remove the intercept"),
        ("log(stage - 1)", "no finite value in rows"),
        ("C(site, contr.treatment('z'))", "no level 'z'"),
        ("id", "'id'.* 149 columns.*limit is 100"),
        ("C(age):site", "limit is 100"),
        ("(age + site + arm)**40", "past 100 columns"),
        ("bs(age, df=1000000000)", "past 100 columns"),
    ],
)
def test_a_bad_formula_is_refused_with_the_remedy(formula, message):
    with pytest.raises(InputError, match=message):
        learned(formula, role="common").matrix(FRAME)


@pytest.mark.parametrize(
    "term",
    [
        "print(age)",
        "np.load('x')",
        "{age.to_csv('x')}",
        "{[a for a in age]}",
        "{(lambda: age)()}",
        "{age[0]}",
        "log(age, age)",
        "scale(age, center=print(1))",
        "scale(age, _state=1)",
        "C(site, print(1))",
    ],
)
def test_python_beyond_the_vetted_syntax_is_refused_before_any_data_are_seen(term):
    with pytest.raises(InputError, match="not supported"):
        FormulaDesign("common", term)


@pytest.mark.parametrize("highest", [60, 999])
def test_zero_padded_scores_must_be_declared_numbers(highest):
    scores = np.random.default_rng(0).integers(highest, size=200)
    frame = pd.DataFrame({"score": [f"{score:03}" for score in scores]})
    with pytest.raises(InputError, match=r"leading zeros.*I\(score\) for a number"):
        learned("score", frame)
    assert learned("I(score)", frame).matrix(frame)[:, 0].tolist() == scores.tolist()


def test_single_precision_is_compared_as_it_was_typed():
    frame = pd.DataFrame({"dose": np.float32([0.05, 0.1, 0.2])})
    assert learned("I(dose <= 0.1)", frame).matrix(frame)[:, 0].tolist() == [1, 1, 0]
