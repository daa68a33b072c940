"""The loss and the predictions give their eager values when compiled, exported, mapped or differentiated."""

import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, jacfwd, jacrev, vmap

from risa_torch import RISAMixtureLoss, RISAModel

pytestmark = pytest.mark.filterwarnings("ignore::risa_torch.RISAWarning")


class Step(nn.Module):
    """A loss with everything that a call can have."""

    def __init__(self):
        super().__init__()
        self.loss = RISAMixtureLoss([-1.0, 1.0], errors="flexible", cure=True, spread="by_group").double()

    def forward(self, z, x, event, time):
        design = {
            "entry": time / 4,
            "lower": time * (1 - x[:, 0].sigmoid() / 2).detach(),
            "case_weights": time,
        }
        return self.loss(z, x[:, 0], event, time, logits=x, **design)


class Predictions(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, z, x, event, time):
        model, w = self.model, x[:, :1]
        found = [
            model(z, x, w=w),
            model.predict_survival(z, x, [0.5, 2.0], w=w),
            model.predict_effect(1.0, 0.0, x, w=w, scale="survival", horizon=1.0),
            model.predict_membership(z, x, w=w),
            model.log_likelihood(z, x, event, time, w=w),
        ]
        return torch.cat([part.reshape(z.shape[0], -1) for part in found], 1)


class ThroughNetwork(Predictions):
    """These two use the network and every function of the law. The other predictions add neither."""

    def forward(self, z, x, event, time):
        return torch.stack([self.model(z, x), self.model.log_likelihood(z, x, event, time)], 1)


def rows(sample, start, stop):
    return tuple(part[start:stop].clone() for part in sample.inputs)


@pytest.fixture(scope="module", params=["loss", "cured model", "model with a network"])
def module(request, sample):
    if request.param == "loss":
        return Step()
    if "cured" in request.param:
        model = RISAModel(n_groups=2, errors="logistic", cure=True, gate="sparse")
        return Predictions(model.fit(*sample.inputs, w=sample.x[:, :1]))
    return ThroughNetwork(RISAModel(n_groups=1, errors="flexible", network="linear").fit(*sample.inputs))


def test_it_compiles_as_one_graph(module, sample):
    torch.compiler.reset()
    inputs = rows(sample, 0, 9)
    torch.testing.assert_close(
        torch.compile(module, fullgraph=True, backend="eager")(*inputs), module(*inputs)
    )


def test_it_exports_for_any_number_of_rows(module, sample):
    any_length = [{0: torch.export.Dim("n", max=10**6)}] * 4
    program = torch.export.export(module, rows(sample, 0, 9), dynamic_shapes=any_length)
    torch.testing.assert_close(program.module()(*rows(sample, 9, 22)), module(*rows(sample, 9, 22)))


def test_vmap_equals_a_loop(module, sample):
    batches = [rows(sample, 0, 5), rows(sample, 5, 10)]
    mapped = vmap(module)(*map(torch.stack, zip(*batches, strict=True)))
    torch.testing.assert_close(mapped, torch.stack([module(*batch) for batch in batches]))


def test_both_modes_of_differentiation_agree(module, sample):
    inputs = rows(sample, 0, 3)
    forward, reverse = (transform(module, 1)(*inputs) for transform in (jacfwd, jacrev))
    torch.testing.assert_close(forward, reverse)
    assert reverse.any()


def test_a_traced_interval_equals_the_eager_one_even_in_float32(sample):
    class Interval(Predictions):
        def forward(self, x):
            return torch.stack(self.model.predict_effect_interval(1, 0, x, w=x, scale="survival", horizon=1))

    torch.compiler.reset()
    model = RISAModel(n_groups=2, errors="skewed", gate="sparse", dtype=torch.float32)
    module, x = Interval(model.fit(*sample.inputs, w=sample.x)), sample.x[:5].float()
    found = [
        torch.compile(module, fullgraph=True, backend="eager")(x),
        torch.export.export(module, (x,)).module()(x),
        vmap(module)(x[None])[0],
    ]
    torch.testing.assert_close(found, [module(x)] * 3, rtol=1e-3, atol=1e-5)
    torch.testing.assert_close(jacfwd(module)(x), jacrev(module)(x))


def test_per_sample_gradients_add_up_to_the_batchs(sample):
    loss, (z, x, event, time) = RISAMixtureLoss([-1.0, 1.0], reduction="sum").double(), rows(sample, 0, 8)

    def of_one(parameters, *row):
        return functional_call(loss, parameters, row)

    each = vmap(grad(of_one), (None, 0, 0, 0, 0))(dict(loss.named_parameters()), z, x[:, 0], event, time)
    loss(z, x[:, 0], event, time).backward()
    for name, parameter in loss.named_parameters():
        torch.testing.assert_close(each[name].sum(0), parameter.grad)


def test_a_compiled_loss_has_the_eager_gradients_and_is_nan_for_a_bad_value(sample):
    torch.compiler.reset()
    loss, (z, x, event, time) = RISAMixtureLoss([-1.0, 1.0], reduction="none").double(), rows(sample, 0, 8)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    found, expected = (
        torch.autograd.grad(one(z, x[:, 0], event, time).sum(), list(loss.parameters()))
        for one in (compiled, loss)
    )
    torch.testing.assert_close(found, expected)
    time[2] = 0
    assert compiled(z, x[:, 0], event, time).isnan().nonzero().tolist() == [[2]]
