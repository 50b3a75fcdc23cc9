"""A timeout that is cheap to move."""

import asyncio
import math
from collections.abc import Callable

#: The loop's clock counts milliseconds, so a timer may fire a little before its time.
_CLOCK_STEP = 0.002


class Deadline:
    """Calls `on_expiry` when its time has come.

    Every request sets and clears one, so the loop's timer is replaced only when it would fire too late.
    """

    __slots__ = ("_due", "_loop", "_on_expiry", "_timer", "_timer_due")

    def __init__(self, on_expiry: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._on_expiry: Callable[[], None] | None = on_expiry
        self._timer: asyncio.TimerHandle | None = None
        self._due = self._timer_due = math.inf

    def set(self, seconds: float) -> None:
        self._due = self._loop.time() + seconds
        if self._due < self._timer_due:
            self._restart_timer()

    def clear(self) -> None:
        self._due = math.inf

    def suspend(self) -> None:
        """Like `clear`, for a long time: it frees the timer too."""
        self.clear()
        self._restart_timer()

    def close(self) -> None:
        """It never fires again, and lets go of its owner."""
        self._on_expiry = None
        self._restart_timer()

    def _restart_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._timer_due = None, self._due
        if self._on_expiry and self._due != math.inf:
            self._timer = self._loop.call_at(self._due, self._check)

    def _check(self) -> None:
        has_expired = self._loop.time() + _CLOCK_STEP >= self._due
        if has_expired:
            self.clear()
        self._restart_timer()
        if has_expired and self._on_expiry:
            self._on_expiry()
