"""One site's agent for the holistic algorithm. Agents take turns through a lock in etcd.

A turn writes its site's copies under a new name, and then the board that names them. Both writes
need the lock, so an agent that dies or stalls in its turn changes nothing.
"""

import hashlib
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from controller.journal import Journal
from controller.state.etcd import Deposed, Etcd
from telcocdn.errors import InputError, at
from telcocdn.formats.io.schema import Block, check_version, validate
from telcocdn.model.arrays import Bools
from telcocdn.model.plan import Plan
from telcocdn.model.scenario import Scenario
from telcocdn.planners.hetnet import as_plan
from telcocdn.planners.hetnet.holistic import Start, starting_placement
from telcocdn.planners.hetnet.problem import Problem
from telcocdn.planners.hetnet.turn import take_turn

BOARD_VERSION = 1

_POLL_S = 0.1


class _Board(Block):
    version: int = BOARD_VERSION
    problem: str
    turns: int = 0
    iterations: int = 0
    written: dict[int, int] = {}
    """By site, the turn in which it last changed its copies."""
    content: list[int] = []
    """The sites that have found no replacement since the last change."""


def _digest(problem: Problem, start: Bools) -> str:
    """Hash a problem, in single precision so that machines may differ in their last digits."""
    digest = hashlib.sha256(np.packbits(start).tobytes())
    for part in problem:
        weights = np.random.default_rng(0).random(np.size(part))
        digest.update(np.float32(weights @ np.minimum(np.ravel(part), 1e30)).tobytes())
    return digest.hexdigest()[:20]


class Agent:
    """The process that decides one site's copies, in turns with the other sites' agents."""

    def __init__(
        self, scenario: Scenario, site: int, start: Start, connect: Callable[[], Etcd]
    ) -> None:
        self._scenario, self._site, self._etcd = scenario, site, connect()
        self._problem = Problem.of(scenario)
        self._start = starting_placement(scenario, self._problem, start)
        self._empty = _Board(problem=_digest(self._problem, self._start))
        self._stored, self._read_at = self._start.copy(), dict[int, int]()
        # This loads the machine code, for which no other agent should wait.
        take_turn(self._problem, self._start.copy(), site)

    def run(self, timeout_s: float) -> tuple[Plan, list[str]]:
        """Return the plan on which the agents settle, and the sites whose agents are missing."""
        sites = range(self._scenario.topology.origin)
        seen, since_s = None, time.monotonic()
        while True:
            board = self._board()
            if board != seen or self._etcd.is_led():
                seen, since_s = board, time.monotonic()
            over = len(board.content) == len(sites) or time.monotonic() > since_s + timeout_s
            if over or self._site not in board.content:
                with self._lock() as locked:
                    if locked and self._catch_up(board):
                        if self._site in board.content:
                            break
                        self._take_turn(board)
            time.sleep(_POLL_S)
        fetches = int(np.count_nonzero(self._stored & ~self._start))
        effort = {"iterations": board.iterations, "fetches": fetches, "turns": board.turns}
        missing = [self._scenario.topology.names[s] for s in sites if s not in board.content]
        return as_plan(self._scenario, self._problem, self._stored, **effort), missing

    @contextmanager
    def _lock(self) -> Iterator[bool]:
        if self._etcd.campaign() is None:
            yield False
            return
        self._etcd.hold(Journal(), lambda: None)
        try:
            with suppress(Deposed):  # The turn is taken again.
                yield True
        finally:
            self._etcd.resign()

    def _board(self) -> _Board:
        if (text := self._etcd.get("board")) is None:
            return self._empty
        with at(self._etcd):
            check_version(document := json.loads(text), "board", BOARD_VERSION)
            board = validate(_Board, document)
            if board.problem != self._empty.problem:
                raise InputError("agents have worked on another scenario here; change the prefix")
        return board

    def _catch_up(self, board: _Board) -> bool:
        """Read the copies that a board names, if it is still the latest."""
        if self._board() != board:
            return False
        for site, turn in board.written.items():
            if self._read_at.get(site) != turn:
                if (bits := self._etcd.get(f"copies/{site}/{turn}")) is None:
                    return False
                copies = np.unpackbits(np.frombuffer(bits, np.uint8), count=len(self._stored))
                self._stored[:, site], self._read_at[site] = copies, turn
        return True

    def _take_turn(self, board: _Board) -> None:
        site, turn, stored = self._site, board.turns + 1, self._stored.copy()
        change: dict[str, object] = {"content": [*board.content, site]}
        if replacements := take_turn(self._problem, stored, site):
            self._etcd.put(f"copies/{site}/{turn}", np.packbits(stored[:, site]).tobytes())
            change = {"content": [], "written": board.written | {site: turn}}
        change |= {"turns": turn, "iterations": board.iterations + replacements}
        self._etcd.put("board", board.model_copy(update=change).model_dump_json().encode())
        if replacements and site in board.written:
            self._etcd.remove(f"copies/{site}/{board.written[site]}")
