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
    ``pooled``: each takes the sweep's next free fit, and no core idles while another has a long job left.
    """

    shares: list[list[Work]]  # by job
    board: Board
    pooled: bool

    def __call__(self, config: DictConfig) -> None:
        if self.pooled:
            for number, work in enumerate(itertools.chain(*self.shares)):
                self._help_with(number, work)
        else:
            job = HydraConfig.get().job
            for work in self.shares[0 if OmegaConf.is_missing(job, "num") else job.num]:
                work.run(self.board.tick)

    def _help_with(self, number: int, work: Work) -> None:
        """Solve the parts that no other process has taken. Whoever finishes the last one stores the batch."""
        parts = {f"{number}-{place}": part for place, part in enumerate(work.parts())}
        for name, part in parts.items():
            if self.board.claim(name):
                self.board.hand_in(name, part.solve(self.board.tick))
                if (rows := self.board.collect(list(parts))) is not None:
                    work.keep(rows)
