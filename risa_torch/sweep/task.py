"""One job of a sweep. A launcher's processes import this module, so it must not load the figures."""

import itertools
from dataclasses import dataclass

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from risa_torch.sweep.progress import Board
from risa_torch.sweep.runner import Work


@dataclass(frozen=True)
class Task:
    """What Hydra calls for each job.

    Jobs can differ tenfold in length. So under joblib, whose processes are all on this machine, they are
    ``pooled``: each takes the sweep's next free batch, and no core idles while another has a long job left.
    """

    shares: list[list[Work]]  # by job
    board: Board
    pooled: bool

    def __call__(self, config: DictConfig) -> None:
        if self.pooled:
            for number, work in enumerate(itertools.chain(*self.shares)):
                if self.board.claim(number):
                    work.run(self.board.tick)
        else:
            job = HydraConfig.get().job
            for work in self.shares[0 if OmegaConf.is_missing(job, "num") else job.num]:
                work.run(self.board.tick)
