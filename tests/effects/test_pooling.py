"""The standard error of an effect that is pooled over splits, where the markers can only follow noise."""

from types import SimpleNamespace

import torch

from risa_torch.effects import splits
from risa_torch.effects.contrasts import Contrast
from risa_torch.effects.pooling import Pooling


def mean_of(values, shares):
    residuals = values - values @ shares
    return Contrast(values @ shares, residuals, shares * residuals, *torch.zeros(3))


def test_the_pooled_variance_is_unbiased_and_the_usual_one_is_far_too_small(monkeypatch):
    monkeypatch.setattr(splits, "_MARKERS", 100)
    generator, n, runs = torch.Generator().manual_seed(0), 100, []
    data = SimpleNamespace(row_weight=torch.ones(n, dtype=torch.float64), cluster=None)
    for _ in range(400):
        gains, w = (
            torch.randn(n, generator=generator).double(),
            torch.rand(n, 2, generator=generator).double(),
        )
        contrasts = SimpleNamespace(on=lambda scale, shares, y=gains: mean_of(y, shares))
        found = splits.Splits.of(gains - gains.mean(), w, data.row_weight, torch.arange(n), 5, generator)
        pooling = Pooling(found, data)
        lower, higher = (
            pooling.effect(pooling.group(m), contrasts, "") for m in (~found.higher, found.higher)
        )
        difference = pooling.whole(higher.less(lower))
        runs.append(
            torch.stack([difference.estimate, difference.variance.sqrt(), difference.influences.norm()])
        )
    estimate, se, usual = torch.stack(runs).T
    assert 0.8 < se.square().mean() / estimate.square().mean() < 1.25
    assert usual.square().mean() < 0.65 * estimate.square().mean()
    assert 0.02 < (estimate.abs() > 1.96 * se).double().mean() < 0.08
