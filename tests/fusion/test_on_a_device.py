"""The fusion estimator on the stand-in device, which needs a process of its own."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from experiments.benchmark import standin

SCRIPT = """
import json, warnings, torch
from experiments.benchmark import devices, standin
from risa_torch import RISAModel
from risa_torch.datasets import example

warnings.simplefilter("ignore")
inputs, found = example(1, n=60).sample(0).inputs, {}
with standin.standin() as device:
    for place in ("cpu", device):
        scale = torch.ones(1, dtype=torch.float64).to(place)
        loss = lambda r: (scale + r.square()).sqrt()
        model = RISAModel.published(loss=loss, lambdas=[1.0], max_iter=8, device=place)
        found.setdefault("own loss", []).append(model.fit(*inputs).rho_.flatten().tolist())
    for steps in (16, 48):
        model = RISAModel.published(lambdas=[1.0], tol=1e-300, max_iter=steps, device=device)
        counts = devices.count(lambda: model.fit(*inputs))
        found.setdefault("counts", []).append([counts.calls.total(), counts.syncs.total()])
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def found():
    if not standin.is_supported():
        pytest.skip("needs a torch with Python backends")
    root = Path(__file__).parents[2]
    return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=root))


def test_a_loss_that_holds_a_device_tensor_fits_as_on_the_cpu(found):
    on_cpu, on_device = found["own loss"]
    assert on_device == pytest.approx(on_cpu)


def test_an_iteration_takes_few_calls_and_no_sync(found):
    calls, syncs = (longer - shorter for shorter, longer in zip(*found["counts"], strict=True))
    assert calls <= 24 * 32 and syncs <= 2
