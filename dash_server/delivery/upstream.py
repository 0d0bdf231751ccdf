"""The other servers as the main process knows them: how to ask each, and how each has fared."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence

from dash_server.delivery.messages import RELAY_HEADER, SIBLING_HEADER, Outcome, Step, UpstreamError
from dash_server.http.client import AnyAnswer, BadAnswerError, BusyError, Client, Timeouts
from dash_server.http.failures import FailureLog, PeerFailures, without_credentials
from dash_server.providers.addressing import Providers
from telcocdn.formats.site_plan import CONTROL_PATH, Peer, Server
from telcocdn.model.delivery import (
    ORIGIN,
    ORIGIN_WAIT_S,
    PACE_KEPT,
    PEER_BACKOFF_S,
    PEER_FETCH_S,
    PEER_SILENCE_S,
    Source,
)
from telcocdn.model.wire import REQUESTS_PER_SPLIT_CONNECTION
from telcocdn.tls import TIMED_OUT, connection_failure

ONLY_IF_CACHED = "Cache-Control: only-if-cached\r\n"

_ORIGIN_TIMEOUTS = Timeouts(connect_s=10, silence_s=20, total_s=300)
_TIMEOUTS_WITH_BACKUP = Timeouts(connect_s=2, silence_s=4, total_s=300)
"""These leave the backup time to answer before a player gives up."""
_PROBE_EVERY_S = 1.0
_PEER_PROBE = f"{CONTROL_PATH}/"
_THE_ORIGIN = "the origin"


def origin_timeouts(*, has_backup: bool) -> Timeouts:
    return _TIMEOUTS_WITH_BACKUP if has_backup else _ORIGIN_TIMEOUTS


def peer_label(name: str, url: str) -> str:
    """Name one address of a peer for the log."""
    return f"the peer {name} at {without_credentials(url)}"


def _peer_timeouts(extra_s: float) -> Timeouts:
    probe = _PEER_PROBE if extra_s >= ORIGIN_WAIT_S else ""
    return Timeouts(PEER_SILENCE_S, PEER_SILENCE_S + extra_s, PEER_FETCH_S + extra_s, probe)


class Upstream:
    """The maker of requests to the origin, to peers and to this site's other servers.

    `rank` orders a site's servers for a key, the one whose share it is first.
    """

    def __init__(
        self,
        providers: Providers,
        peer_lines: str,
        client: Client,
        log: FailureLog,
        rank: Callable[[Sequence[Server], str], list[Server]],
    ) -> None:
        self.providers, self._peer_lines = providers, peer_lines
        self._client, self._log, self._rank = client, log, rank
        self.peer_failures = PeerFailures()
        self.requests: Counter[str] = Counter()
        self.failures: Counter[str] = Counter()
        self.received_bytes: Counter[str] = Counter()
        self._peers: Mapping[str, Peer] = {}
        self._split: Collection[str] = ()
        self._origin_s = self._origin_bytes = 0.0
        self._backoff_until_s: dict[str, float] = {}
        self._probes: dict[str, asyncio.Task[None]] = {}
        """By URL, for the origin, and for servers that others stand in for, while they are down."""

    async def close(self) -> None:
        probes = [*self._probes.values()]
        for probe in probes:
            probe.cancel()
        await asyncio.gather(*probes, return_exceptions=True)

    @property
    def origin_error(self) -> str | None:
        """Why origins are out of reach, if any is."""
        failing = (each for each in self._log.causes.items() if each[0].startswith(_THE_ORIGIN))
        return "; ".join(f"{label} cannot be reached: {cause}" for label, cause in failing) or None

    def is_cut_off(self, key: str) -> bool:
        """Say whether an object's origin is out of reach, and its backup too."""
        return all(url in self._probes for url in self.providers.of(key).origins)

    def set_providers(self, providers: Providers) -> None:
        """Follow a new tenants file. An origin that is still down is found out again."""
        for url in self.providers.origins:
            self._log.causes.pop(self._origin_label(url), None)
        self.providers = providers

    @property
    def origin_s_per_byte(self) -> float:
        """How long the latest fetches from the origin took, for each byte."""
        return self._origin_s / max(self._origin_bytes, 1)

    def set_peers(
        self, peers: Mapping[str, Peer], siblings: Sequence[Server], split_sources: Collection[str]
    ) -> None:
        self._peers, self._split = peers, set(split_sources)
        servers = [*siblings, *(server for peer in peers.values() for server in peer.servers)]
        for url in self._probes.keys() - {
            *self.providers.origins,
            *(server.url for server in servers),
        }:
            self._probes.pop(url).cancel()

    def is_down(self, server: Server) -> bool:
        return server.url in self._probes

    def origins(self, key: str) -> tuple[str, ...]:
        """Return an object's origin and its backup. One that is known to be down comes last."""
        urls = self.providers.of(key).origins
        return tuple(sorted(urls, key=self._probes.__contains__)) if self._probes else urls

    def to_origin(self, key: str, urls: tuple[str, ...], *, has_backup: bool) -> Step:
        """Return a request to the first of a provider's origins."""
        timeouts = _TIMEOUTS_WITH_BACKUP if has_backup else _ORIGIN_TIMEOUTS
        lines, aliases = self._counted(ORIGIN), self.providers.of(key).aliases
        return Step(ORIGIN, urls[0], lines, timeouts, True, False, False, urls, aliases)

    def to_peer(
        self, name: str, key: str, lines: str = ONLY_IF_CACHED, extra_s: float = 0
    ) -> Step | None:
        """Return a request for what a peer holds, unless it is known to be down.

        The peer passes the request on only as far as `lines` allow.
        """
        if not (peer := self._peers.get(name)):
            return None
        if peer.servers:
            url = next((s.url for s in self._rank(peer.servers, key) if not self.is_down(s)), None)
        else:
            url = None if time.monotonic() < self._backoff_until_s.get(name, 0) else peer.url
        if not url:
            return None
        lines += self._counted(name)
        if not (self.providers.is_plain or self._peer_lines in lines):
            lines += self._peer_lines  # It stands for a host name and for a signature.
        return Step(name, url, lines, _peer_timeouts(extra_s), extra_s >= ORIGIN_WAIT_S)

    def to_sibling(self, site: str, server: Server, peer_lines: str) -> Step:
        lines = f"{ONLY_IF_CACHED}{peer_lines}{RELAY_HEADER}: 0\r\n{SIBLING_HEADER}: ?1\r\n"
        self.requests[site] += 1
        return Step(site, server.url, lines, _peer_timeouts(ORIGIN_WAIT_S), True, True, True)

    def succeeded(self, step: Step, outcome: Outcome) -> None:
        if self._log.causes:
            self._log.answered(self._label(step))
        if step.site == ORIGIN:
            self._origin_s = self._origin_s * PACE_KEPT + outcome.taken_s
            self._origin_bytes = self._origin_bytes * PACE_KEPT + outcome.length
        if step.is_sibling or outcome.source is not Source.LOCAL:
            self.received_bytes[step.site] += outcome.length

    def failed(self, step: Step, failure: UpstreamError) -> None:
        self.failures[step.site] += 1
        label, cause, peer = self._label(step), failure.cause, self._peers.get(step.site)
        if not cause:
            if failure.status != 503:
                self._log.answered(label)
        elif step.site == ORIGIN:
            if failure.is_unreachable:
                self._watch(label, step.url, "/", cause)
        elif step.is_sibling or (peer and peer.servers):
            self._watch(label, step.url, _PEER_PROBE, cause)
            # One dead server says nothing of the path to its site.
            if cause == TIMED_OUT and not step.is_sibling:
                self.peer_failures.note(step.site, cause, time.monotonic())
        else:
            # Spare the next viewers the same wait.
            self._backoff_until_s[step.site] = time.monotonic() + PEER_BACKOFF_S
            self._log.failed(label, cause)
            self.peer_failures.note(step.site, cause, time.monotonic())

    def _label(self, step: Step) -> str:
        if step.is_sibling:
            return f"this site's server at {without_credentials(step.url)}"
        return self._origin_label(step.url) if step.origins else peer_label(step.site, step.url)

    def _origin_label(self, url: str) -> str:
        is_alone = len(self.providers.origins) == 1
        return _THE_ORIGIN if is_alone else f"{_THE_ORIGIN} at {without_credentials(url)}"

    def _counted(self, site: str) -> str:
        """Count a request, and return the line that renews its connection if that is due."""
        self.requests[site] += 1
        is_due = site in self._split and self.requests[site] % REQUESTS_PER_SPLIT_CONNECTION == 0
        return "Connection: close\r\n" if is_due else ""

    def _watch(self, label: str, url: str, target: str, cause: str) -> None:
        self._log.failed(label, cause)
        if url not in self._probes:
            self._probes[url] = asyncio.create_task(self._probe(label, url, target))

    async def _probe(self, label: str, url: str, target: str) -> None:
        """Ask a server until it gives any answer, so that no viewer has to find that out."""
        timeouts = _ORIGIN_TIMEOUTS if url in self.providers.origins else _peer_timeouts(0)
        await asyncio.sleep(_PROBE_EVERY_S)
        while label in self._log.causes:
            try:
                await self._client.request("HEAD", url, target, "", timeouts, AnyAnswer())
                self._log.answered(label)
            except (OSError, BadAnswerError, BusyError) as error:
                if label in self._log.causes:
                    self._log.failed(label, connection_failure(error))
                await asyncio.sleep(_PROBE_EVERY_S)
        del self._probes[url]
