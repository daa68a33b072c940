"""The paper's oracle estimator, which is told the true groups."""

from torch import Tensor

from risa_torch.fusion.censoring import censoring_weights
from risa_torch.fusion.grouped import fit_groups
from risa_torch.fusion.losses import Huber, Loss
from risa_torch.fusion.problem import FusionData


def risa_oracle(
    z: Tensor, x: Tensor, event: Tensor, time: Tensor, labels: Tensor, loss: Loss | None = None
) -> tuple[Tensor, Tensor]:
    """Minimise the weighted loss (Huber by default) within the groups ``labels``.

    ``z`` is ``([b,] n, q)``, ``x`` is ``([b,] n, p)`` and the rest are ``([b,] n)``. Returns ρ
    ``([b,] K, q)``, in the order of the labels, and β ``([b,] p)``.
    """
    data = FusionData.from_columns(z, x, time.log(), censoring_weights(event, time))
    rho, beta = fit_groups(data, labels.reshape(data.y.shape), int(labels.max()) + 1, loss or Huber())
    return (rho, beta) if labels.ndim == 2 else (rho[0], beta[0])
