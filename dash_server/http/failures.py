"""The record of which other servers cannot be reached, and why."""

import logging
import re
import time
from collections import defaultdict, deque

from telcocdn.formats.site_plan import FAILURE_WINDOW_S

_TIMES, _APART_S = 3, 4.0
"""One short outage ends many fetches at once, and counts once."""
_WARN_EVERY_S = 60

log = logging.getLogger(__name__)


def without_credentials(url: str) -> str:
    return re.sub(r"//[^/]*@", "//", url, count=1)


class RareLog:
    """A log that gives each kind of warning at most once a minute."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger, self._quiet_until_s = logger, dict[str, float]()

    def warn(self, kind: str, *values: object) -> None:
        if (now_s := time.monotonic()) >= self._quiet_until_s.get(kind, 0):
            self._quiet_until_s[kind] = now_s + _WARN_EVERY_S
            self._logger.warning(kind, *values)


class FailureLog:
    """A log that says once why a server fails, and once that it is back."""

    def __init__(self) -> None:
        self.causes: dict[str, str] = {}
        """By server, for those whose latest request failed."""

    def failed(self, server: str, cause: str) -> None:
        if self.causes.get(server) != cause:
            self.causes[server] = cause
            log.warning("%s failed: %s", server, cause)

    def answered(self, server: str) -> None:
        if self.causes.pop(server, None):
            log.info("%s answers again", server)


class PeerFailures:
    """The peers whose fetches keep failing, even if others from them succeed in between.

    That is how it looks when one of a route's paths loses its packets.
    """

    def __init__(self) -> None:
        self._times_s: defaultdict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_TIMES))
        self._causes: dict[str, str] = {}

    def note(self, peer: str, cause: str, now_s: float) -> None:
        self._causes[peer] = cause
        if not (times_s := self._times_s[peer]) or now_s >= times_s[-1] + _APART_S:
            times_s.append(now_s)

    def persistent(self, now_s: float) -> dict[str, str]:
        """Return those peers, each with its latest cause."""
        return {
            peer: self._causes[peer]
            for peer, times_s in self._times_s.items()
            if len(times_s) == _TIMES and now_s - times_s[0] <= FAILURE_WINDOW_S
        }
