"""A progress bar for Jupyter."""

import sys
import time
from html import escape
from typing import Any

from vi_heston.engines.run import Progress, silent

_QUIET_SECONDS, _BETWEEN_UPDATES = 1.0, 0.2


class _Bar:
    """It shows once a solve has run for a second, and is blank whenever a stage is done."""

    def __init__(self) -> None:
        self._due, self._handle = time.monotonic() + _QUIET_SECONDS, None
        self._is_shown = False

    def __call__(self, stage: str, done: int, total: int) -> None:
        from IPython.display import HTML, DisplayHandle

        is_open = done + 1 < total
        if not (time.monotonic() >= self._due if is_open else self._is_shown):
            return
        html = HTML(f'<progress value="{done}" max="{total}"></progress> {escape(stage)}' * is_open)
        handle: Any = self._handle or DisplayHandle()
        (handle.update if self._handle else handle.display)(html)
        self._due, self._handle, self._is_shown = time.monotonic() + _BETWEEN_UPDATES, handle, is_open


def default_progress() -> Progress:
    shell = (
        sys.modules["IPython"].get_ipython()
        if "ipykernel" in sys.modules and "IPython" in sys.modules
        else None
    )
    return _Bar() if hasattr(shell, "kernel") else silent
