"""The restart file of a Lyapunov spectrum: its first window, its latest ones, and the stretches of all."""
from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support.parallel import Array
from ..support.spaces import Side
from .journal import Entry, Journal

LEAST_WINDOWS_PER_REWRITE = 16


@dataclass
class WindowRecord:
    """All that is needed to run one window again, and to tell whether it then does the same."""

    start: Array
    vectors: Array
    end: Array
    stretches: Array


class WindowLog:
    """`history` has the stretches of each finished window. `has_clock` says that the model's data have changed."""

    def __init__(self, path: object, side: Side, count: int):
        self.journal = Journal(path, "lyapunov_spectrum", [side], {"n": count})
        self._first, self._latest = (self.journal.log(key, [side]*3) for key in ("first", "latest"))
        self._count, self._numbers_per_window = count, (count + 2)*side.dimension
        self.history: list[Array] = []
        self.has_clock = False
        for has_clock, first_index, *stretches in self._first.numbers() + self._latest.numbers():
            rows = np.reshape(stretches, (-1, count))
            self.history[int(first_index):] = [row[~np.isnan(row)] for row in rows]
            self.has_clock = bool(has_clock)

    def first(self) -> WindowRecord:
        return _window(self._first.last(), self.history[0])

    def latest(self) -> WindowRecord:
        return _window(self._latest.last(), self.history[-1])

    def append(self, window: WindowRecord) -> None:
        """Older windows are dropped once they take more room than the history, which is then written again."""
        log = self._latest if self.history else self._first
        self.history.append(window.stretches)
        is_due = len(log) >= max(LEAST_WINDOWS_PER_REWRITE, len(self.history)*self._count/self._numbers_per_window)
        first_index = 0 if is_due else len(self.history) - 1
        log.append([window.start[None], window.vectors, window.end[None]],
                   [self.has_clock, first_index, *self._padded(self.history[first_index:]).ravel()], alone=is_due)

    def _padded(self, history: Sequence[Array]) -> Array:
        """With NaN for the vectors that had been lost."""
        rows = np.full((len(history), self._count), np.nan)
        for row, stretches in zip(rows, history):
            row[:len(stretches)] = stretches
        return rows


def _window(entry: Entry, stretches: Array) -> WindowRecord:
    start, vectors, end = entry.blocks
    return WindowRecord(start[0], vectors, end[0], stretches)
