import pytest
import torch

from risa_torch import InputError
from risa_torch.datasets import Design, example


@pytest.mark.parametrize("scheme", ["log", "time", "random", "by_x"])
@pytest.mark.parametrize(("number", "censoring"), [(1, 0.2), (3, 0.4), (5, 0.4)])
def test_the_solved_constant_gives_the_censored_share(scheme, number, censoring):
    sample = example(number, n=20_000, censoring=censoring, scheme=scheme).sample(1)
    assert (~sample.event).double().mean().item() == pytest.approx(censoring, abs=0.012)


@pytest.mark.parametrize(("case", "size"), [(1, 0.1349), (2, 0.2536), (3, 0.3824)])
def test_errors_have_the_printed_size(case, size):
    """The median of |ε|: 0.2·Φ⁻¹(¾), that of U·|N| by quadrature, and 0.5·t₃⁻¹(¾)."""
    s = example(1, case=case, n=50_000, censoring=0.0).sample(1)
    error = s.time.log() - (s.z * s.rho[s.labels]).sum(1) - s.x @ s.beta
    assert error.abs().median().item() == pytest.approx(size, rel=0.03)


def test_a_sample_depends_on_its_seed_alone():
    first, again, other = (example(2).sample(seed).time for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.parametrize(
    "change", [{"rho": [[1], [1, 2]]}, {"proportions": [0.5]}, {"censoring": 40}, {"z": "u"}]
)
def test_a_bad_design_is_refused_by_name(change):
    with pytest.raises(InputError, match=f"^{next(iter(change))}"):
        Design(**{"rho": [[1]], **change})
