"""The command on subjects with several rows."""

import json

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxTimeVaryingFitter

from risa_torch import RISAFitter
from risa_torch.cli import main
from tests.model.histories import as_frame, recurring, switching


@pytest.mark.filterwarnings("error::risa_torch.errors.RISAWarning")
@pytest.mark.parametrize(
    ("design", "words"), [(switching, "no arms to compare"), (recurring, "are for the first event")]
)
def test_the_command_and_the_report_go_by_subject(design, words, tmp_path, capsys):
    as_frame(design(200)).to_csv(file := tmp_path / "rows.csv", index=False)
    command = (
        f"fit {file} --time time --event event --entry entry --varying z --out {tmp_path / 'out'} --json"
    )
    assert main(command.split()) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["n"] == len(pd.read_csv(tmp_path / "out" / "memberships.csv")) == 200
    assert len(record["hazard_ratios"]) == 1 and not record["warnings"]
    assert words in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_treatment_that_changes_has_a_forest_plot_and_predictions_along_its_path(tmp_path, capsys):
    frame, file, out = as_frame(switching(300)), tmp_path / "rows.csv", tmp_path / "out"
    frame = frame.assign(old=frame.x > 0)
    frame.to_csv(file, index=False)
    options = "--time time --event event --entry entry --varying z --common x --by old"
    assert main(f"fit {file} {options} --out {out}".split()) == 0
    assert "test of old" in capsys.readouterr().out and (out / "forest-plot.svg").exists()
    rows = frame[frame.old].drop(columns="old").astype(float)
    cox = CoxTimeVaryingFitter().fit(rows, "event", "entry", "time", id_col="subject")
    table = pd.read_csv(out / "forest-plot.csv").set_index("subgroup")
    assert table.loc["old = 1", "estimate"] == pytest.approx(cox.hazard_ratios_["z"], rel=1e-3)

    assert main(f"predict {out} {file} --times 2 --out {tmp_path / 'new.csv'}".split()) == 0
    along = RISAFitter.load(out / "model.safetensors").predict_along(frame, [2]).iloc[0]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "new.csv")["survival_at_2"], along[frame.subject])
    assert main(f"predict {out} {file}".split()) == 2 and "--times" in capsys.readouterr().err

    def predicted(rows, *options):
        rows.to_csv(file, index=False)
        arguments = f"predict {out} {file} --times 3 --out {tmp_path / 'new.csv'} --overwrite".split()
        assert main([*arguments, *options]) == 0
        return pd.read_csv(tmp_path / "new.csv")["survival_at_3"]

    new = pd.DataFrame(
        {"subject": [1, 1, 1, 2], "entry": [0, 1, 2, 2], "time": [1, 2, 3, 3], "z": 1, "x": 0.5}
    )
    together = predicted(new)[3]
    assert predicted(new[3:])[0] == pytest.approx(together)
    with_a_gap = predicted(new.assign(x=[0.5, None, 0.5, 0.5]), "--drop-missing")
    assert with_a_gap[:3].isna().all() and with_a_gap[3] == pytest.approx(together)
