"""A child process for long calls. In a thread they would hold the lock that serving needs."""

import asyncio
import pickle
import signal
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from dash_server.child_process import ChildProcess, framed, receive

T = TypeVar("T")


class Offload:
    """A process that runs functions one at a time. It exists from the first call until `rest`."""

    def __init__(self) -> None:
        self._child: ChildProcess | None = None
        self._turn = asyncio.Lock()

    async def call(self, function: Callable[..., T], *arguments: Any) -> T:
        async with self._turn:
            self._child = child = self._child or await ChildProcess.start("dash_server.offload")
            try:
                child.writer.write(framed((function, arguments)))
                result: T = await receive(child.reader)
            except BaseException as error:
                await self._stop()  # Its answer would be taken for the next call's.
                if isinstance(error, EOFError):
                    raise ChildProcessError("a child process has died") from None
                raise
        if isinstance(result, Exception):
            raise result
        return result

    async def rest(self) -> None:
        async with self._turn:
            await self._stop()

    async def _stop(self) -> None:
        if child := self._child:
            self._child = None
            child.process.kill()
            await child.stop()


def _main() -> None:
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_IGN)
    with open(0, "rb") as calls, open(0, "wb", closefd=False) as answers:
        while size := int.from_bytes(calls.read(8)):
            function, arguments = pickle.loads(calls.read(size))
            try:
                result = function(*arguments)
            except Exception as error:
                result = error
            answers.write(framed(result))
            answers.flush()


if __name__ == "__main__":
    try:
        _main()
    except (ConnectionError, pickle.UnpicklingError):
        sys.exit(1)  # The cache was killed.
