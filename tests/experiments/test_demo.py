from experiments import demo


def test_the_demo_reports_each_data_set(capsys):
    demo.main()
    output = capsys.readouterr().out
    assert "RISAModel() finds 3 groups" in output and "horTh" in output and "miR-137" in output
    assert "an effect of fibrillation that changes with time" in output
