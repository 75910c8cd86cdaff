"""A progress bar that works under `jit`. It is the package's only host callback, and is off by default."""

from typing import Any

import jax
from jax import Array


class ProgressBar:
    """A tqdm bar for a compiled loop. It is made while tracing, and each run of the loop opens and closes it anew."""

    def __init__(self, enabled: bool, total: int) -> None:
        self.total = total
        self.bar: Any = None
        self.open_bar: Any = None
        if enabled:
            try:
                from tqdm.auto import tqdm
            except ImportError as error:
                raise ImportError("`progress=True` needs tqdm: install it, or the `progress` extra.") from error
            self.open_bar = tqdm

    def show(self, count: Array, gap: Array, finished: Array | bool) -> None:
        """Display the `count` of steps and the `gap`, and close the bar if `finished`. A disabled bar does nothing."""
        if self.open_bar is not None:
            jax.debug.callback(self._show, count, gap, finished)

    def _show(self, count: Array, gap: Array, finished: Array) -> None:
        if self.bar is None:
            self.bar = self.open_bar(total=self.total, desc="Newton Sketch", unit="step")
        self.bar.n = int(count)
        self.bar.set_postfix(gap=f"{float(gap):.2e}")
        if finished:
            self.bar.total = self.bar.n
            self.bar.close()
            self.bar = None
