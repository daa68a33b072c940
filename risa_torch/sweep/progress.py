"""One progress bar for all the jobs of a sweep, wherever they run. They report through a shared folder."""

import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from risa_torch.errors import InputError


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

    def claim(self, number: int) -> bool:
        """Whether the caller is the first to ask for this batch."""
        try:
            (self.folder / str(number)).touch(exist_ok=False)
        except FileExistsError:
            return False
        return True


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
