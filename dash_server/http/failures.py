"""The record of which other servers cannot be reached, and why."""

import logging
import re

log = logging.getLogger(__name__)


def without_password(url: str) -> str:
    return re.sub(r"//[^/]*@", "//", url, count=1)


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
