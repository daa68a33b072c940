"""The recipes of docs/contributing.md, followed for a toy block and a toy law."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.nn.functional import logsigmoid

from risa_torch import RISAMixtureLoss, RISAModel
from risa_torch.mixture import compiled
from risa_torch.mixture.blocks import BLOCKS, Block
from risa_torch.mixture.families import AUTO, FAMILIES
from risa_torch.mixture.laws import Family
from risa_torch.ops.codes import LOCATION, MEMBERSHIP, SCALE


class Squares(Block):
    name, predictor = "squares", LOCATION

    def columns(self, covariates):
        return covariates.x.square()

    def labels(self, names):
        return [f"{name}²" for name in names["x"]]


class SquaresByGroup(Squares):
    by_group = True


class SquaresInMembership(SquaresByGroup):
    predictor = MEMBERSHIP


class SpreadInZ(Block):
    name, predictor = "spread_in_z", SCALE

    def columns(self, covariates):
        return covariates.z

    def labels(self, names):
        return names["z"]


class PowerLogistic(Family):
    """S(r) = (1 + eʳ)^(−a) with a = exp(φ)."""

    name = "power_logistic"
    start_shape = (0.5,)

    def log_survival(self, r, shape):
        return shape[0].exp() * logsigmoid(-r)

    def log_density(self, r, shape):
        return shape[0] + logsigmoid(r) + self.log_survival(r, shape)

    def tail_rate(self, shape):
        return math.exp(shape[0])


@pytest.fixture
def add():
    before = list(BLOCKS), list(AUTO)
    yield lambda listed, item: listed.append(item)
    BLOCKS[:], AUTO[:] = before


def saved_and_restored(model, folder):
    model.save(folder / "model.safetensors")
    restored = RISAModel()
    restored.load_state_dict(model.state_dict())
    return RISAModel.load(folder / "model.safetensors"), restored


@pytest.mark.parametrize("kernels", [True, False])
def test_a_new_block_is_fitted_summarised_used_and_saved(add, rng, tmp_path, monkeypatch, kernels):
    add(BLOCKS, Squares())
    if not kernels:
        monkeypatch.setattr(compiled, "has_kernel", lambda *_: False)
    z, x = rng(500), 10 * rng(500, 2)
    log_time = 1 + 0.5 * z + 0.03 * x[:, 0] + 0.004 * x[:, 1].square() + 0.5 * rng(500)
    event, time = log_time < 2.5, log_time.clamp(max=2.5).exp()
    model = RISAModel(n_groups=1).fit(z, x, event, time)

    by_hand = RISAModel(n_groups=1, errors=model.errors_).fit(z, torch.cat([x, x.square()], 1), event, time)
    rows = model.summary.loc["squares"]
    assert rows.index.tolist() == ["x0²", "x1²"]
    np.testing.assert_allclose(rows["coef"], by_hand.beta_[2:], atol=1e-6)
    np.testing.assert_allclose(rows["se(coef)"], by_hand.beta_se_[2:], rtol=0.05)
    expected = by_hand.predict_survival(z, torch.cat([x, x.square()], 1), [2, 8])
    for fitted in (model, *saved_and_restored(model, tmp_path)):
        torch.testing.assert_close(fitted.predict_survival(z, x, [2, 8]), expected, atol=1e-4, rtol=0)
        assert fitted.summary.equals(model.summary)


def test_a_new_block_stays_out_of_a_model_that_does_not_need_it(add, sample, fitted):
    add(BLOCKS, Squares())
    model = RISAModel().fit(*sample.inputs)
    assert model.state_dict().keys() == fitted.state_dict().keys()
    torch.testing.assert_close(model.rho_, fitted.rho_)


def test_a_new_block_may_differ_by_group(add, rng):
    add(BLOCKS, SquaresByGroup())
    z, x, sign = rng(800), rng(800), rng(800).sign()
    time = (2 * sign * z + (0.2 + 0.1 * sign) * x.square() + 0.3 * rng(800)).exp()
    model = RISAModel().fit(z, x, torch.ones(800), time)
    assert model.summary.loc[["squares 0", "squares 1"], "coef"].tolist() == pytest.approx(
        [0.1, 0.3], abs=0.04
    )
    total = model.log_likelihood(z, x, torch.ones(800), time).sum().item()
    assert total == pytest.approx(model.selection_.loc[2, "log_likelihood"])


def test_a_new_block_may_add_to_the_membership_logits(add, rng):
    add(BLOCKS, SquaresInMembership())
    z, x = rng(800), rng(800)
    sign = torch.where(torch.special.ndtr(rng(800)) < (x.square() - 1).sigmoid(), 1.0, -1.0)
    inputs = z, x, torch.ones(800), (2 * sign * z + 0.3 * rng(800)).exp()
    model = RISAModel(n_groups=2).fit(*inputs)
    row = model.summary.loc[("squares 1", "x0²")]
    assert row["coef"] == pytest.approx(1, abs=0.3) and row["se(coef)"] < 0.2
    assert model.log_likelihood(*inputs).sum().item() == pytest.approx(
        model.selection_.loc[2, "log_likelihood"]
    )


def test_a_new_block_may_add_to_the_spread(add, rng):
    add(BLOCKS, SpreadInZ())
    z = 5.0 * (rng(1000) > 0)
    model = RISAModel(over_time=False).fit(
        z, None, torch.ones(1000), (0.1 * z + (0.2 * z).exp() * rng(1000)).exp()
    )
    assert model.n_groups_ == 1
    assert model.summary.loc[("spread_in_z", "z0"), "coef"] == pytest.approx(0.2, abs=0.03)


def test_a_new_law_is_fitted_used_and_saved(rng, tmp_path, monkeypatch):
    monkeypatch.setitem(FAMILIES, "power_logistic", PowerLogistic())
    z, share = rng(600), torch.special.ndtr(rng(600))
    log_time = z + 0.5 * (share ** (-1 / 0.3) - 1).log()  # a = 0.3
    event, time = log_time < 4, log_time.clamp(max=4).exp()
    model = RISAModel(errors="power_logistic", n_groups=1).fit(z, None, event, time)

    # The skewed family holds the same laws under other parameters, with a weak prior on its shape.
    same = RISAModel(errors="skewed", n_groups=1).fit(z, None, event, time)
    assert model.errors_ == "power_logistic" and model.converged_
    assert model.summary.loc[("group 0", "z0"), "se(coef)"] == pytest.approx(same.rho_se_.item(), rel=0.02)
    for fitted in (model, *saved_and_restored(model, tmp_path)):
        curves = (one.predict_survival(z[:5], None, [1, 5, 30]) for one in (fitted, same))
        torch.testing.assert_close(*curves, atol=0.003, rtol=0)
        assert fitted.predict_mean(z[:5]).isinf().all()  # since σ is above the tail's rate


def test_the_default_can_choose_a_new_law(add, rng, monkeypatch):
    class Cauchy(Family):
        name, start_shape = "cauchy", ()

        def log_density(self, r, shape):
            return -r.square().log1p() - math.log(math.pi)

        def log_survival(self, r, shape):
            return (torch.atan2(torch.ones_like(r), r) / math.pi).log()

    monkeypatch.setitem(FAMILIES, "cauchy", Cauchy())
    add(AUTO, "cauchy")
    z, noise = rng(600), 0.1 * rng(600) / rng(600)
    model = RISAModel(n_groups=1).fit(z, None, noise < 5, (z + noise.clamp(-20, 5)).exp())
    assert model.errors_ == "cauchy" and model.sigma_.item() == pytest.approx(0.1, rel=0.2)
    with pytest.raises(NotImplementedError, match="must define tail_rate"):
        model.predict_mean(z)


def test_the_loss_starts_a_new_law_at_its_declared_shape(rng, monkeypatch):
    monkeypatch.setitem(FAMILIES, "power_logistic", PowerLogistic())
    time = rng(20).exp()
    loss = RISAMixtureLoss([0.0], errors="power_logistic").double()(time, 0 * time, torch.ones(20), time)
    assert loss.item() == pytest.approx(-stats.burr12(1, math.exp(0.5)).logpdf(time).mean())
