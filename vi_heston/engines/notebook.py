"""Show a progress bar in Jupyter."""

import sys
import time
from html import escape
from typing import Any

from vi_heston.engines.run import Progress, silent

# A solve that ends within this time shows no bar.
_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_UPDATES = 0.2


class _Bar:
    """The bar shows once a solve has run for a second, and is blank whenever a stage is done."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _QUIET_SECONDS
        self._handle = None
        self._is_shown = False

    def __call__(self, stage: str, done: int, total: int) -> None:
        from IPython.display import HTML, DisplayHandle

        is_open = done + 1 < total
        if not (time.monotonic() >= self._due if is_open else self._is_shown):
            return
        html = HTML(f'<progress value="{done}" max="{total}"></progress> {escape(stage)}' * is_open)
        handle: Any = self._handle or DisplayHandle()
        (handle.update if self._handle else handle.display)(html)
        self._due = time.monotonic() + _SECONDS_BETWEEN_UPDATES
        self._handle = handle
        self._is_shown = is_open


def default_progress() -> Progress:
    """Return a progress bar inside a Jupyter kernel, and a silent callback elsewhere."""
    shell = (
        sys.modules["IPython"].get_ipython()
        if "ipykernel" in sys.modules and "IPython" in sys.modules
        else None
    )
    return _Bar() if hasattr(shell, "kernel") else silent
