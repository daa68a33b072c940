"""Competing events, against exponential times whose cumulative incidence has a closed form."""

import copy
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from risa_torch import InputError, RISAFitter, RISAModel, RISAWarning
from risa_torch.mixture.families import get_family
from risa_torch.mixture.incidence import incidence
from risa_torch.mixture.predictive import Predictive

SIMPLE = {"n_groups": 1, "errors": "weibull"}


def rates(a, b):
    return 0.2 * np.exp(-0.7 * a + 0.5 * b), 0.3 * np.exp(0.6 * a - 0.3 * b)


def true_incidence(a, b, time):
    own, other = rates(a, b)
    return own / (own + other) * -np.expm1(-(own + other) * time)


def loans(n=6000):
    """The treatment is confounded by b."""
    rng = np.random.default_rng(0)
    b = rng.normal(size=n)
    a = (rng.random(n) < 1 / (1 + np.exp(-b))).astype(float)
    ends = np.stack([*(rng.exponential(1 / rate) for rate in rates(a, b)), rng.uniform(1, 8, n)])
    return a, b, ends.argmin(0) == 0, ends.min(0), ends.argmin(0) == 1


@pytest.fixture(scope="module")
def fitted():
    *inputs, competing = loans()
    return RISAModel(**SIMPLE).fit(*inputs, competing=competing)


def test_incidence_is_the_truth_and_effects_stay_cause_specific(fitted):
    a, b = np.array([0.0, 1, 0, 1]), np.array([0.0, 0, 1, -1])
    times = np.array([0, 0.5, 2, 5])
    truth = true_incidence(a[:, None], b[:, None], times)
    assert fitted.predict_incidence(a, b, times).numpy() == pytest.approx(truth, abs=0.03)
    # Exponential times have no memory.
    assert fitted.predict_incidence(a, b, times, after=1.0).numpy() == pytest.approx(truth, abs=0.035)
    alone = RISAModel(**SIMPLE).fit(*loans()[:4])
    assert torch.equal(alone.rho_, fitted.rho_)
    assert torch.equal(alone.predict_incidence(a, b, times), 1 - fitted.predict_survival(a, b, times))
    assert (alone.predict_incidence(a, b, [5]) > fitted.predict_incidence(a, b, [5]) + 0.1).all()


@settings(max_examples=20)
@given(
    gap=st.floats(-4, 4), sigma=st.floats(0.05, 3), time=st.floats(0.05, 50), after=st.sampled_from([0, 0.3])
)
def test_the_integral_is_that_of_quadrature(gap, sigma, time, after):
    def normal(location, scale):
        location, scale = (torch.tensor([[value]], dtype=torch.float64) for value in (location, scale))
        return Predictive(location, scale.log(), 0 * location, get_family("normal").at(location[0, :0]))

    own, other = stats.norm(0, 1), stats.norm(abs(gap), sigma)
    low, high = np.log(after or 1e-9), np.log(after + time)
    corner = [abs(gap)] if low < abs(gap) < high else None
    area = integrate.quad(lambda y: own.pdf(y) * other.sf(y), low, high, points=corner)[0]
    times, start = (torch.tensor([value], dtype=torch.float64) for value in (time, after))
    found = incidence(normal(0, 1), normal(abs(gap), sigma), times, start)
    assert float(found) == pytest.approx(area / own.sf(low) / other.sf(low), abs=5e-4)


def test_the_average_effect_on_incidence_is_free_of_confounding(fitted):
    a, b, *_ = loans()
    truth = true_incidence(1, b, 3) - true_incidence(0, b, 3)
    found = fitted.average_effect(3, by={"high": b > 0})
    for group, rows in (("all", slice(None)), (False, b <= 0), (True, b > 0)):
        row = found.table.loc["incidence", group]
        assert abs(row["estimate"] - truth[rows].mean()) < 2.5 * row["se"] < 0.09
    model = next(effect for effect in found.fitted if effect.scale == "incidence")
    assert abs(model.estimate - truth.mean()) < 2.5 * model.se and 0.005 < model.se < 0.015
    crude = true_incidence(1, b[a == 1], 3).mean() - true_incidence(0, b[a == 0], 3).mean()
    assert crude > found.table.loc[("incidence", "all"), "upper"]


def test_the_incidence_is_differentiable_in_the_covariates(fitted):
    b = torch.tensor([0.3], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(fitted.predict_incidence([1.0], b, [0, 2, torch.inf]).sum(), b)
    low, high = fitted.predict_incidence([1.0, 1], [0.29, 0.31], [0, 2, torch.inf]).sum(1)
    assert float(slope) == pytest.approx(float(high - low) / 0.02, rel=0.01)


def test_the_second_fit_is_stored_and_moved(fitted, tmp_path):
    fitted.save(tmp_path / "m")
    fresh, asked = RISAModel(), ([0.0, 1], [0.3, -1], [1, 4])
    fresh.load_state_dict(fitted.state_dict())
    for other in (RISAModel.load(tmp_path / "m"), fresh, copy.deepcopy(fitted).float()):
        found = other.predict_incidence(*asked).double()
        assert torch.allclose(found, fitted.predict_incidence(*asked), atol=1e-5)
    assert all(value.numel() < 6000 for name, value in fitted.state_dict().items() if "competing" in name)


def test_a_stored_file_predicts_what_it_did_when_written():
    folder = Path(__file__).parent / "version3"
    stored = json.loads((folder / "competing.json").read_text())
    fitter = RISAFitter.load(folder / "competing.safetensors")
    found = fitter.predict_incidence(pd.DataFrame(stored["rows"]), stored["times"])
    assert found.to_numpy().ravel().tolist() == pytest.approx(stored["incidence"], abs=1e-9)


def test_an_arm_without_competing_events_gets_none():
    a, b, event, time, competing = loans(600)
    model = RISAModel(**SIMPLE).fit(a, b, event, time, competing=competing & (a == 1))
    asked = [0.0, 1], [0.0, 0], [3]
    lost = (1 - model.predict_survival(*asked) - model.predict_incidence(*asked))[:, 0]
    assert lost[0] == pytest.approx(0, abs=1e-3) and lost[1] > 0.08


@pytest.mark.parametrize(("count", "words"), [(1, "ignores them"), (3, "one rate")])
def test_too_few_competing_events_cost_only_a_warning(count, words):
    a, b, event, time, competing = loans(200)
    with pytest.warns(RISAWarning, match=words):
        model = RISAModel(**SIMPLE).fit(
            a, b, event, time, competing=competing & (competing.cumsum() <= count)
        )
    assert model.predict_incidence(a, b, [2]).isfinite().all()


def test_a_competing_event_that_always_comes_at_one_time_is_not_ignored():
    """Two thirds of the loans mature at 2, and the others are followed until 6."""
    rng = np.random.default_rng(0)
    failure, matures = rng.exponential(4, 1500), np.arange(1500) % 3 > 0
    end = np.where(matures, 2, 6)
    event = failure < end
    model = RISAModel(n_groups=1).fit(
        np.arange(1500) % 2, None, event, np.minimum(failure, end), competing=matures & ~event
    )
    early, late = -np.expm1([-1 / 4, -2 / 4]), -np.expm1(-5 / 4)
    found = model.predict_incidence([0.0, 1], None, [1, 5]).mean(0).tolist()
    assert found == pytest.approx([early[0], early[1] + (late - early[1]) / 3], abs=0.03)


def test_a_network_learns_each_event_for_itself():
    a, b, event, time, competing = loans(800)
    with warnings.catch_warnings(action="ignore"):
        model = RISAModel(**SIMPLE, network="linear").fit(a, b[:, None], event, time, competing=competing)
    found = model.predict_incidence([0.0, 0], [[-1.0], [1]], [3])[:, 0].numpy()
    assert found == pytest.approx(true_incidence(0, np.array([-1, 1]), 3), abs=0.07)


def test_bad_flags_are_refused_by_row():
    *inputs, competing = loans(50)
    with pytest.raises(InputError, match="event and competing are both true in row"):
        RISAModel().fit(*inputs, competing=competing | inputs[2])
    with pytest.raises(InputError, match="competing is neither 0 nor 1"):
        RISAModel().fit(*inputs, competing=2 * competing)
