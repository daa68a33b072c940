import numpy as np
import pytest

from experiments.tables import competing, missing


def test_the_true_incidence_is_that_of_the_closed_form():
    own, other = 1 / (5 * np.exp(0.7 - 0.5)), 1 / (3 * np.exp(0.3 - 0.6))
    found = competing.DESIGNS["Exponential times"].incidence(np.ones(1), np.ones(1), 3)
    assert found == pytest.approx(own / (own + other) * -np.expm1(-3 * (own + other)), rel=1e-4)


def test_each_study_gives_its_figures():
    assert np.abs(competing.run("Exponential times", [0])["errors"]).max() < 0.08
    found = missing.run([0])
    assert 0.15 < found["missing"] < 0.25 and found["impute_missing se"] < found["drop_missing se"]
