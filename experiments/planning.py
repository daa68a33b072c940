"""Run the sweep of docs/sweeps.md that plans a trial, and put its table and its first picture there."""

import base64
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.pages import DOCS, fill_blocks
from risa_torch.files import write_atomically

PAGE = DOCS / "sweeps.md"


def main() -> None:
    command = (
        PAGE.read_text(encoding="utf-8").replace("\\\n", " ").partition("```sh\nrisa ")[2].splitlines()[0]
    )
    with tempfile.TemporaryDirectory() as folder:
        arguments = [sys.executable, "-m", "risa_torch.cli", *shlex.split(command), f"results='{folder}'"]
        printed = subprocess.run(arguments, check=True, stdout=subprocess.PIPE, text=True).stdout
        pictures = re.findall(r'base64,([^"]+)', Path(folder, "summary.html").read_text(encoding="utf-8"))
    print(printed)
    fill_blocks(PAGE, {"planning": printed.partition("\n\n")[0]})
    write_atomically(DOCS / "images" / "planning.svg", base64.b64decode(pictures[0]))


if __name__ == "__main__":
    main()
