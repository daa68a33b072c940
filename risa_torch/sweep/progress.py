"""One progress bar for all the jobs of a sweep, wherever they run. They report through a shared folder."""

import json
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from risa_torch.errors import InputError
from risa_torch.files import write_atomically
from risa_torch.sweep.store import Row


@dataclass(frozen=True)
class Board:
    """The folder in which the jobs say what they have done and what they have taken on."""

    folder: Path

    def tick(self) -> None:
        """Count one fit. A job on a cluster goes on even if the command that shows the bar has gone."""
        with suppress(OSError), open(self.folder / "fits", "ab") as file:
            file.write(b".")

    @property
    def fits(self) -> int:
        file = self.folder / "fits"
        return file.stat().st_size if file.exists() else 0

    def claim(self, name: str) -> bool:
        """Whether the caller is the first to ask for the work of this name."""
        try:
            (self.folder / name).touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def hand_in(self, name: str, rows: list[Row]) -> None:
        write_atomically(self.folder / f"{name}.json", json.dumps(rows).encode())

    def collect(self, names: list[str]) -> list[Row] | None:
        """The rows of all this work, or None while some have not been handed in."""
        files = [self.folder / f"{name}.json" for name in names]
        if not all(file.exists() for file in files):
            return None
        return [row for file in files for row in json.loads(file.read_bytes())]


@contextmanager
def showing_progress(results: Path, total: int) -> Iterator[Board]:
    """Where stderr is a file, the bar is written every 15 seconds."""
    try:
        (logs := results.absolute() / ".logs").mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix="progress-", dir=logs, ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(f"Cannot write in {results}: {error.strerror}. Set results=FOLDER.") from None
    pause, ended = 0.5 if sys.stderr.isatty() else 15, threading.Event()
    with scratch as folder, tqdm(total=total, unit="fit", mininterval=0, miniters=0, smoothing=0) as bar:
        board = Board(Path(folder))

        def watch() -> None:
            while not ended.wait(pause):
                bar.update(min(board.fits, total) - bar.n)  # a requeued job repeats its last batch
            bar.n = min(board.fits, total)

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield board
        finally:
            ended.set()
            watcher.join()
