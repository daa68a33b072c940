import numpy as np
import pandas as pd

from risa_torch.coding.fitted_rows import read_frame
from risa_torch.report.terms import CodedColumn, interactions, treatment_columns
from risa_torch.table_spec import TableSpec


def test_every_arm_of_the_first_variable_is_randomised_and_nothing_else():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.exponential(size=60), "arm": list("abc") * 20, "age": rng.normal(size=60)})
    spec = TableSpec("t", None, varying="C(arm, contr.treatment('b')) * age", randomised=True)
    coding = read_frame(frame, spec).coding
    columns = [CodedColumn.of(name, coding) for name in coding.varying.names]
    arms = [one for one in columns if one.is_randomised]
    assert [(one.variable, one.level, one.reference) for one in arms] == [
        ("arm", "a", "b"),
        ("arm", "c", "b"),
    ]
    assert treatment_columns(coding) == [one.name for one in arms]
    parts = [[part.words for part in own] for own in interactions(coding).values()]
    assert parts == [["arm = a", "age"], ["arm = c", "age"]]
