"""Calls between a worker and the main process. Those of one turn of the loop travel together."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from inspect import isawaitable
from itertools import count
from typing import Any

from dash_server.child_process import framed, receive
from dash_server.http.request import HttpError

_NO_ANSWER = 0

log = logging.getLogger(__name__)


class Link:
    """One end of the socket. `handlers` are what the other end may call, by name."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        handlers: Mapping[str, Callable[..., Any]],
    ) -> None:
        self._reader, self._writer, self._handlers = reader, writer, handlers
        self._loop, self._numbers = asyncio.get_running_loop(), count(1)
        self._unsent: list[tuple[int, str, Any]] = []
        self._calls: dict[int, asyncio.Future[Any]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._is_closed = False

    def call(self, name: str, *arguments: object) -> asyncio.Future[Any]:
        future = self._calls[number := next(self._numbers)] = self._loop.create_future()
        self._send(number, name, arguments)
        if self._is_closed:
            self._fail_calls()
        return future

    def tell(self, name: str, *arguments: object) -> None:
        self._send(_NO_ANSWER, name, arguments)

    async def run(self) -> None:
        """Take the other end's messages until it has gone."""
        try:
            with suppress(EOFError, ConnectionError):
                while True:
                    for message in await receive(self._reader):
                        self._take(*message)
        finally:
            self._is_closed = True
            self._fail_calls()
            for task in self._tasks:
                task.cancel()

    def flush(self) -> None:
        unsent, self._unsent = self._unsent, []
        if unsent and not self._writer.is_closing():
            self._writer.write(framed(unsent))

    def _send(self, number: int, name: str, value: object) -> None:
        if not self._unsent:
            self._loop.call_soon(self.flush)
        self._unsent.append((number, name, value))

    def _take(self, number: int, name: str, value: Any) -> None:
        if name:
            self._tasks.add(task := self._loop.create_task(self._answer(number, name, value)))
            task.add_done_callback(self._tasks.discard)
        elif not (future := self._calls.pop(number)).done():
            (future.set_exception if isinstance(value, HttpError) else future.set_result)(value)

    async def _answer(self, number: int, name: str, arguments: tuple[object, ...]) -> None:
        try:
            result = self._handlers[name](*arguments)
            result = await result if isawaitable(result) else result
        except HttpError as error:
            result = error.with_traceback(None)
        except Exception:
            log.exception("cannot carry out %s", name)
            result = HttpError(500, "internal error")
        if number != _NO_ANSWER:
            self._send(number, "", result)

    def _fail_calls(self) -> None:
        while self._calls:
            if not (future := self._calls.popitem()[1]).done():
                future.set_exception(HttpError(503, "the cache's main process has ended"))
