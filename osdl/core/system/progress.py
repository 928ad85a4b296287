"""A progress bar on standard error, for work that has a few long steps."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")


class Steps:
    """Reports named steps to a tqdm bar, or to nothing if `bar` is None."""

    def __init__(self, bar: Any) -> None:
        self._bar = bar

    @contextmanager
    def one(self, description: str) -> Iterator[None]:
        if self._bar is not None:
            self._bar.set_description_str(description)
        yield
        if self._bar is not None:
            self._bar.update()

    def each(self, items: Sequence[Item], description: str) -> Iterator[Item]:
        for number, item in enumerate(items, 1):
            with self.one(f"{description} {number} of {len(items)}"):
                yield item


def is_shown(asked: bool | None) -> bool:
    """By default, progress shows in a terminal or a notebook, and stays out of logs."""
    return ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())) if asked is None else asked


@contextmanager
def progress_bar(steps: int, shown: bool | None = None) -> Iterator[Steps]:
    """A bar of so many steps."""
    if not is_shown(shown):
        yield Steps(None)
        return
    from tqdm import tqdm

    with tqdm(total=steps, leave=False, mininterval=0, bar_format="{desc:<26}{bar:30} {n}/{total} [{elapsed}]") as bar:
        yield Steps(bar)
