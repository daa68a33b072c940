"""One progress bar for all the jobs of a sweep, wherever they run. They report through a shared file."""

import sys
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from risa_torch.errors import InputError
from risa_torch.sweep.store import locked


@dataclass(frozen=True)
class FitCounter:
    """A file with a byte for each finished fit."""

    file: Path

    def tick(self) -> None:
        """Count one fit. A job on a cluster goes on even if the command that shows the bar has gone."""
        with suppress(OSError), open(self.file, "ab") as file:
            file.write(b".")

    @property
    def fits(self) -> int:
        return self.file.stat().st_size if self.file.exists() else 0


@contextmanager
def showing_progress(results: Path, total: int) -> Iterator[FitCounter]:
    """Where stderr is a file, the bar is written every 15 seconds."""
    counter = FitCounter(results.absolute() / ".logs" / f"progress-{uuid.uuid4().hex}")
    try:
        counter.file.parent.mkdir(parents=True, exist_ok=True)
        with locked(counter.file):  # The jobs will need locks in this folder.
            pass
    except OSError as error:
        raise InputError(f"Cannot write in {results}: {error.strerror}. Set results=FOLDER.") from None
    pause, ended = 0.5 if sys.stderr.isatty() else 15, threading.Event()
    with tqdm(total=total, unit="fit", mininterval=0, miniters=0, smoothing=0) as bar:

        def watch() -> None:
            while not ended.wait(pause):
                bar.update(min(counter.fits, total) - bar.n)  # a requeued job repeats its last batch
            bar.n = min(counter.fits, total)

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield counter
        finally:
            ended.set()
            watcher.join()
            bar.leave = bar.n > 0
            counter.file.unlink(missing_ok=True)
