"""The controller's log of events and errors, and the background threads that report to it."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from telcocdn.errors import TelcoCDNError

_KEPT = 50
_REPEAT_S, _AFTER_ERROR_S = 60.0, 2.0
_Result = TypeVar("_Result")

log = logging.getLogger("controller")


class Entry(NamedTuple):
    """One event or error, with its Unix time."""

    time_s: float
    text: str


class Journal:
    """The latest events and errors, which are logged and served by `/status`."""

    def __init__(self) -> None:
        self.events: deque[Entry] = deque(maxlen=_KEPT)
        self.errors: deque[Entry] = deque(maxlen=_KEPT)
        self.error_count = 0

    def event(self, text: str) -> None:
        log.info("%s", text)
        self.events.append(Entry(time.time(), text))

    def error(self, text: str) -> None:
        """Count and log an error. One that persists is logged once a minute."""
        now_s = time.time()
        self.error_count += 1
        if not any(old.text == text and now_s - old.time_s < _REPEAT_S for old in [*self.errors]):
            log.error("%s", text)
            self.errors.append(Entry(now_s, text))

    def guard(self, work: Callable[[], _Result]) -> _Result | None:
        """Return the result of a thread's work, or log its error and return None."""
        try:
            return work()
        except TelcoCDNError as error:
            self.error(str(error))
        except Exception as error:
            log.exception("a step failed")
            self.error(f"internal error, see the log: {error!r}")
        return None


class BackgroundTask:
    """A thread that repeats a step and survives its errors.

    The step returns how long to rest. `wake` ends the rest early.
    """

    def __init__(self, step: Callable[[], float], journal: Journal) -> None:
        self._step, self._journal, self._woken = step, journal, threading.Event()
        self._stopped, self._stepping = False, threading.Lock()

    def start(self) -> None:
        threading.Thread(target=self._run, daemon=True).start()

    def stop(self, *, wait: bool = True) -> None:
        """Begin no further step, and by default wait for the one in progress."""
        self._stopped = True
        self.wake()
        if wait:
            with self._stepping:
                pass

    def wake(self) -> None:
        self._woken.set()

    def _run(self) -> None:
        while True:
            self._woken.clear()
            with self._stepping:
                if self._stopped:
                    return
                rest_s = self._journal.guard(self._step)
            self._woken.wait(_AFTER_ERROR_S if rest_s is None else rest_s)
