"""Leadership and state in etcd, through its JSON gateway. Only the leader's writes succeed."""

import threading
import time
import zlib
from base64 import b64decode, b64encode
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from controller.journal import Journal
from controller.state.etcd_gateway import Gateway
from controller.state.etcd_history import History
from telcocdn.errors import RunError

LEASE_S = 5

_CHUNK_BYTES = 1_000_000  # etcd refuses requests past 1.5 MB.


class Deposed(RunError):
    """The error for a leader whose lease has run out."""


@dataclass
class _Term:
    """One spell as the leader."""

    lease: str = ""
    generation: int = 0
    renewed_s: float = 0.0
    resigned: bool = False
    history: History | None = None


class Etcd:
    """An etcd client: a storage back end, and the election of a leader."""

    def __init__(self, urls: Sequence[str], prefix: str) -> None:
        """Take the members' URLs as typed. No message will show the passwords in them."""
        self._gateway, self._prefix = Gateway(urls), prefix
        self._term, self._journal = _Term(), Journal()

    def __str__(self) -> str:
        return f"{self._prefix} in etcd"

    def _key(self, name: str) -> str:
        return b64encode(f"{self._prefix}/{name}".encode()).decode()

    def is_led(self) -> bool:
        return self._value("leader") is not None

    def campaign(self) -> int | None:
        """Try to become the leader. Return the generation, which every later leader's exceeds."""
        key = self._key("leader")
        if self.is_led():
            return None
        asked_s, lease = time.monotonic(), self._gateway.call("lease/grant", TTL=LEASE_S)["ID"]
        vacant = {"key": key, "target": "CREATE", "create_revision": 0}
        claim = {"request_put": {"key": key, "lease": lease}}
        answer = self._gateway.call("kv/txn", compare=[vacant], success=[claim])
        if not answer.get("succeeded"):
            return None
        self._term = _Term(lease, int(answer["header"]["revision"]), asked_s)
        return self._term.generation

    def hold(self, journal: Journal, deposed: Callable[[], None]) -> None:
        """Renew the lease in the background, and say when it may have run out."""
        term, self._journal = self._term, journal

        def renew() -> None:
            while not term.resigned and (asked_s := time.monotonic()) < term.renewed_s + LEASE_S:
                try:
                    if not self._gateway.call("lease/keepalive", ID=term.lease)["result"].get(
                        "TTL"
                    ):
                        break
                    term.renewed_s = asked_s
                except (RunError, KeyError) as error:
                    journal.error(f"cannot renew the leadership: {error}")
                time.sleep(LEASE_S / 10)
            deposed()

        threading.Thread(target=renew, daemon=True).start()

    def resign(self) -> None:
        if self._term.lease:
            with suppress(RunError):
                self._gateway.call("lease/revoke", ID=self._term.lease)
            self._term.resigned = True

    def _change(self, *operations: Any) -> int:
        """Apply operations if we still lead, and return the revision that they made."""
        generation = self._term.generation
        ours = {"key": self._key("leader"), "target": "CREATE", "create_revision": generation}
        answer = self._gateway.call("kv/txn", compare=[ours], success=operations)
        if not answer.get("succeeded"):
            raise Deposed("another controller has taken over")
        return int(answer["header"]["revision"])

    def _write(self, name: str, value: bytes) -> None:
        term = self._term
        if not term.history:
            term.history = History(self._gateway, self._value("history"), term.generation)
        values = {name: value, "history": term.history.ledger(len(value))}
        puts = [{"key": self._key(n), "value": b64encode(v).decode()} for n, v in values.items()]
        revision = self._change(*({"request_put": put} for put in puts))
        term.history.count(len(value), revision, self._journal)

    def _value(self, name: str) -> bytes | None:
        found = self._gateway.call("kv/range", key=self._key(name)).get("kvs")
        return b64decode(found[0].get("value", "")) if found else None

    def get(self, name: str) -> bytes | None:
        if (chunk := self._value(f"{name}/0")) is None:
            return None
        unpacker, parts = zlib.decompressobj(), list[bytes]()
        with suppress(zlib.error):
            while chunk:
                parts.append(unpacker.decompress(chunk))
                if unpacker.eof:
                    return b"".join(parts)
                chunk = self._value(f"{name}/{len(parts)}")
        raise RunError(f"{name} under {self} is damaged")

    def put(self, name: str, data: bytes) -> None:
        """Write a blob in chunks. The first is written last, so that a new blob appears whole."""
        packed = zlib.compress(data)
        for number, start in reversed([*enumerate(range(0, len(packed), _CHUNK_BYTES))]):
            self._write(f"{name}/{number}", packed[start : start + _CHUNK_BYTES])

    def remove(self, name: str) -> None:
        chunks = {"key": self._key(f"{name}/"), "range_end": self._key(f"{name}0")}
        self._change({"request_delete_range": chunks})
