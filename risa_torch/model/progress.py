"""A progress bar whose clock runs on during a long step."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_BEAT = 1.0  # seconds


@contextmanager
def progress_bar(title: str, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield the function that counts finished work."""
    ended = threading.Event()
    with tqdm(desc=title, total=total, unit=f" {unit}", leave=False, miniters=0) as bar:

        def beat() -> None:
            while not ended.wait(_BEAT):
                bar.refresh()

        (clock := threading.Thread(target=beat, daemon=True)).start()
        try:
            yield bar.update
        finally:
            ended.set()
            clock.join()
