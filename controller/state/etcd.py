"""Leadership and state in etcd, through its JSON gateway. Only the leader's writes succeed."""

import os
import threading
import time
import zlib
from base64 import b64decode, b64encode
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import requests

from controller.journal import Journal
from telcocdn.errors import RunError

LEASE_S = 5

_CHUNK_BYTES = 1_000_000  # etcd refuses requests past 1.5 MB.
_TIMEOUT_S = 1.5


class Deposed(RunError):
    """The error for a leader whose lease has run out."""


class Etcd:
    """An etcd client: a storage back end, and the election of a leader."""

    def __init__(self, urls: Sequence[str], prefix: str) -> None:
        self._urls, self._prefix = list(urls), prefix
        self._lease, self._generation = "", 0
        self._renewed_s = 0.0

    def __str__(self) -> str:
        return f"{self._prefix} in etcd"

    def _call(self, route: str, **body: Any) -> Any:
        certificate, key = os.environ.get("ETCDCTL_CERT"), os.environ.get("ETCDCTL_KEY")
        failure = ""
        for url in self._urls:
            try:
                with requests.Session() as http:
                    http.trust_env = False
                    http.verify = os.environ.get("ETCDCTL_CACERT", True)
                    http.cert = (certificate, key) if certificate and key else None
                    response = http.post(f"{url}/v3/{route}", json=body, timeout=_TIMEOUT_S)
                response.raise_for_status()
                self._urls = sorted(self._urls, key=lambda each: each != url)
                return response.json()
            except OSError as error:
                failure = f"etcd at {url}: {type(error).__name__}"
        raise RunError(failure)

    def _key(self, name: str) -> str:
        return b64encode(f"{self._prefix}/{name}".encode()).decode()

    def is_led(self) -> bool:
        return self._value("leader") is not None

    def campaign(self) -> int | None:
        """Try to become the leader. Return the generation, which every later leader's exceeds."""
        key = self._key("leader")
        if self.is_led():
            return None
        asked_s, lease = time.monotonic(), self._call("lease/grant", TTL=LEASE_S)["ID"]
        vacant = {"key": key, "target": "CREATE", "create_revision": 0}
        claim = {"request_put": {"key": key, "lease": lease}}
        answer = self._call("kv/txn", compare=[vacant], success=[claim])
        if not answer.get("succeeded"):
            return None
        self._lease, self._renewed_s = lease, asked_s
        self._generation = int(answer["header"]["revision"])
        return self._generation

    def hold(self, journal: Journal, deposed: Callable[[], None]) -> None:
        """Renew the lease in the background, and say when it may have run out."""

        def renew() -> None:
            while (asked_s := time.monotonic()) < self._renewed_s + LEASE_S:
                try:
                    if not self._call("lease/keepalive", ID=self._lease)["result"].get("TTL"):
                        break
                    self._renewed_s = asked_s
                except (RunError, KeyError) as error:
                    journal.error(f"cannot renew the leadership: {error}")
                time.sleep(LEASE_S / 10)
            deposed()

        threading.Thread(target=renew, daemon=True).start()

    def resign(self) -> None:
        if self._lease:
            with suppress(RunError):
                self._call("lease/revoke", ID=self._lease)

    def _change(self, *operations: Any) -> None:
        ours = {"key": self._key("leader"), "target": "CREATE", "create_revision": self._generation}
        if not self._call("kv/txn", compare=[ours], success=operations).get("succeeded"):
            raise Deposed("another controller has taken over")

    def _value(self, name: str) -> bytes | None:
        found = self._call("kv/range", key=self._key(name)).get("kvs")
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
            value = b64encode(packed[start : start + _CHUNK_BYTES]).decode()
            self._change({"request_put": {"key": self._key(f"{name}/{number}"), "value": value}})

    def remove(self, name: str) -> None:
        chunks = {"key": self._key(f"{name}/"), "range_end": self._key(f"{name}0")}
        self._change({"request_delete_range": chunks})
