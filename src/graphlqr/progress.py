"""Progress bars for the long steps of a job. They appear only once a step has taken a while."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread

from tqdm import tqdm

_PATIENCE = 3.0
_shown = [False]


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    before, _shown[0] = _shown[0], wanted
    try:
        yield
    finally:
        _shown[0] = before


def progress(name: str, total: float | None, delay: float | None = None) -> tqdm:
    shape = "{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}: {elapsed}"
    return tqdm(
        desc=name,
        total=total,
        disable=not _shown[0],
        bar_format=shape,
        leave=False,
        mininterval=0.5,
        miniters=0,
        delay=_PATIENCE if delay is None else delay,
    )


@contextmanager
def waiting(name: str, is_large: bool = True) -> Iterator[None]:
    """For a step that cannot tell how far it is: its name, and the time that it has taken."""
    if not (_shown[0] and is_large):
        yield
        return
    done = Event()

    def tick() -> None:
        with progress(name, None) as bar:
            while not done.wait(1.0):
                bar.update()

    clock = Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield
    finally:
        done.set()
        clock.join()
