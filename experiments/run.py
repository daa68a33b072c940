"""``python -m experiments.run`` is ``risa sweep``; see docs/guides/sweeps.md."""

import sys
from pathlib import Path

from risa_torch.cli import main


def command() -> None:
    arguments = sys.argv[1:]
    for place, flag in enumerate(arguments[:-1]):
        if flag in ("--config-path", "-cp"):  # Hydra counts it from the folder of the script.
            arguments[place + 1] = str(Path(__file__).parent / arguments[place + 1])
    if status := main(["sweep", *arguments]):
        sys.exit(status)


if __name__ == "__main__":
    command()
