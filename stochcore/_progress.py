"""A progress bar on standard error, for work that turns out to be long."""

import sys
import time
from typing import Any

_DELAY = 1.0  # seconds before the bar appears; sooner would reassure, but would flicker for quick work


class ProgressBar:
    """A context manager for one bar. With `enabled` None, the bar shows only on a terminal."""

    def __init__(self, enabled: bool | None, label: str, unit: str, total: int | None = None) -> None:
        self.enabled = sys.stderr is not None and sys.stderr.isatty() if enabled is None else enabled
        self._options: dict[str, Any] = {"desc": label, "unit": unit, "total": total}
        self._due = time.monotonic() + _DELAY
        self._bar: Any = None

    def show(self, done: int, note: str = "") -> None:
        if not self.enabled or time.monotonic() < self._due:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(initial=done, postfix=note, leave=False, miniters=0, file=sys.stderr, **self._options)
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(done - self._bar.n)

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
