from experiments import subgroups


def test_the_study_gives_a_row_for_each_design(capsys):
    subgroups.main(seed=0, runs=1, workers=1)
    table = capsys.readouterr().out
    assert all(f"| {name} | 1 |" in table for name in subgroups.DESIGNS)
