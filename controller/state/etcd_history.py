"""Compaction of etcd's history, which would otherwise grow until etcd refuses every write.

A compaction drops the old revisions of all keys, other programs' too. So it waits until our own
writes have used a part of etcd's free space, and then drops only what came before those writes.
Where Kubernetes or etcd itself compacts, that is long gone, and nothing happens.
"""

from contextlib import suppress

from controller.journal import Journal
from controller.state.etcd_gateway import COMPACTED, Gateway, Refusal
from telcocdn.errors import RunError

_DEFAULT_QUOTA_BYTES = 2**31
_PART_OF_FREE_SPACE = 1 / 16
_REVISION_BYTES = 400  # Keys, the ledger and the database's own records


class History:
    """The count of the bytes that leaders have written since a revision.

    Each write stores it as the `ledger`, so that it survives restarts and changes of leader.
    """

    def __init__(self, gateway: Gateway, ledger: bytes | None, revision: int) -> None:
        self._gateway, self._since, self._written_bytes = gateway, revision, 0
        with suppress(ValueError):
            since, written_bytes = map(int, (ledger or b"").split())
            if 0 < since <= revision:  # A copy from another cluster has that one's revisions.
                self._since, self._written_bytes = since, written_bytes
        self._allowed_bytes = self._allowance_bytes()

    def ledger(self, size_bytes: int) -> bytes:
        """Return the ledger to store with a value of this size."""
        return b"%d %d" % (self._since, self._written_bytes + size_bytes + _REVISION_BYTES)

    def count(self, size_bytes: int, revision: int, journal: Journal) -> None:
        """Count a write, and compact if that is due. The write stands even if this fails."""
        self._written_bytes += size_bytes + _REVISION_BYTES
        if self._written_bytes < self._allowed_bytes:
            return
        try:
            self._gateway.call("kv/compaction", revision=self._since)
        except RunError as error:
            reason = error.reason if isinstance(error, Refusal) else str(error)
            if reason != COMPACTED:
                cure = "unless something else does, start etcd with --auto-compaction-retention=1h"
                journal.error(f"cannot compact etcd's history: {reason}; {cure}")
        self._since, self._written_bytes = revision, 0
        self._allowed_bytes = self._allowance_bytes()

    def _allowance_bytes(self) -> float:
        quota_bytes, used_bytes = self._gateway.gauges(
            "etcd_server_quota_backend_bytes", "etcd_mvcc_db_total_size_in_use_in_bytes"
        )
        return ((quota_bytes or _DEFAULT_QUOTA_BYTES) - (used_bytes or 0)) * _PART_OF_FREE_SPACE
