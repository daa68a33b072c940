"""Run a study: ``python -m experiments.run study=example1``. Add ``-m`` to sweep; see docs/paper.md."""

import argparse
import importlib.util
import sys
from unittest import mock

import hydra
from hydra.errors import CompactHydraException
from omegaconf import DictConfig

from experiments.studies.config import CONF, register
from experiments.studies.runner import run_study
from risa_torch.errors import InputError

_PLUGINS = {"joblib": "joblib", "slurm": "submitit", "slurm_gpu": "submitit", "submitit_local": "submitit"}


@hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
def main(config: DictConfig) -> None:
    try:
        run_study(config)
    except InputError as error:
        raise CompactHydraException(str(error)) from None  # which Hydra prints without a traceback


def check_launcher(arguments: list[str]) -> None:
    """Hydra ignores a launcher outside a sweep, and does not say how to install a missing one."""
    for name, plugin in _PLUGINS.items():
        if f"launcher={name}" not in arguments:
            continue
        if importlib.util.find_spec(f"hydra_plugins.hydra_{plugin}_launcher") is None:
            sys.exit(f"launcher={name} is not installed: run pip install '.[launchers]' in the checkout.")
        if not {"-m", "--multirun", "-c", "--cfg", "hydra.mode=MULTIRUN"} & set(arguments):
            sys.exit(f"launcher={name} starts the jobs of a sweep, and this is a single run: add -m.")


def command() -> None:
    """Run the study that the command line describes."""
    check_launcher(sys.argv[1:])
    register()
    # From Python 3.14 argparse checks that each help is a string, and one of Hydra 1.3's is lazy.
    with mock.patch.object(argparse.ArgumentParser, "_check_help", create=True):
        main()


if __name__ == "__main__":
    command()
