"""The recipe of docs/contributing.md for an error distribution, followed for toy laws."""

import math

import pytest
import torch
from scipy import stats
from torch.nn.functional import logsigmoid

from risa_torch import RISAMixtureLoss, RISAModel
from risa_torch.mixture.families import AUTO, FAMILIES
from risa_torch.mixture.laws import Family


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


def saved_and_restored(model, folder):
    model.save(folder / "model.safetensors")
    restored = RISAModel()
    restored.load_state_dict(model.state_dict())
    return RISAModel.load(folder / "model.safetensors"), restored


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


def test_the_default_can_choose_a_new_law(rng, monkeypatch):
    class Cauchy(Family):
        name, start_shape = "cauchy", ()

        def log_density(self, r, shape):
            return -r.square().log1p() - math.log(math.pi)

        def log_survival(self, r, shape):
            return (torch.atan2(torch.ones_like(r), r) / math.pi).log()

    monkeypatch.setitem(FAMILIES, "cauchy", Cauchy())
    monkeypatch.setattr("risa_torch.model.settings.AUTO", [*AUTO, "cauchy"])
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
