"""Progress bars."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(
    shown: bool, unit: str, total: int | None = None
) -> Iterator[Callable[[int], object]]:
    """A function that moves the bar on by so many units."""
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm  # in a notebook without widgets, importing it warns

    with tqdm(total=total, unit=unit) as bar:
        yield bar.update
