"""A cache's child processes, and the messages that it exchanges with them."""

import asyncio
import pickle
import signal
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self


def framed(message: object) -> bytes:
    data = pickle.dumps(message)
    return len(data).to_bytes(8) + data


async def receive(reader: asyncio.StreamReader) -> Any:
    """Return the next message. It raises EOFError or ConnectionError if the sender has gone."""
    size = int.from_bytes(await reader.readexactly(8))
    return pickle.loads(await reader.readexactly(size))


class ChildProcess(NamedTuple):
    """A module that runs as a process, with a socket to its parent as its standard input."""

    process: subprocess.Popen[bytes]
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    @classmethod
    async def start(
        cls, module: str, descriptors: Sequence[int] = (), env: Mapping[str, str] | None = None
    ) -> Self:
        ours, theirs = socket.socketpair()
        with theirs:
            reader, writer = await asyncio.open_connection(sock=ours)
            # SIGHUP is for the main process, but may be sent to the whole group. A child inherits
            # the block, and so is safe from its first instruction. uvloop's spawn would lift it.
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
            try:
                command = sys.executable, "-P", "-m", module
                process = subprocess.Popen(
                    command, stdin=theirs.fileno(), pass_fds=descriptors, env=env
                )
            except OSError:
                writer.close()
                raise
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, before)
        return cls(process, reader, writer)

    async def stop(self) -> int:
        """Close the socket, which tells the process to end, and return its exit status."""
        self.writer.close()
        while (status := self.process.poll()) is None:
            await asyncio.sleep(0.005)
        return status
