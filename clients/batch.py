"""The process that runs the emulated viewers of one testbed host.

Each line of standard input is a numbered batch of visits, in JSON. Batches run concurrently. When
one ends, its metrics are written as one line to standard output. An error that is no viewer's
experience, such as that of a user's rule, goes to standard error and ends the process.
"""

import asyncio
import json
import os
import sys
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, TextIO

import uvloop

from clients.viewer import watch_all
from telcocdn.errors import TelcoCDNError
from telcocdn.model.viewing import Visit
from telcocdn.player.access import AccessLink
from telcocdn.plugins import inherited_plugin_files, use_plugin_files


def batch_line(number: int, visits: Sequence[Visit], at_once: int | None) -> bytes:
    """Write a batch. Many visits share a long trace, so each link is written only once."""
    links = {id(visit.access): visit.access for visit in visits}
    listed = [vars(visit) | {"access": str(id(visit.access))} for visit in visits]
    batch = {"number": number, "visits": listed, "links": links, "at_once": at_once}
    return json.dumps(batch).encode() + b"\n"


async def _run(batch: dict[str, Any], answers: TextIO) -> None:
    links = {key: link and AccessLink(*link) for key, link in batch["links"].items()}
    visits = [Visit(**visit | {"access": links[visit["access"]]}) for visit in batch["visits"]]
    seen = await watch_all(visits, at_once=batch["at_once"])
    print(json.dumps([batch["number"], [asdict(each) for each in seen]]), file=answers, flush=True)


async def _serve(answers: TextIO) -> None:
    lines = asyncio.StreamReader(limit=2**31)
    protocol = asyncio.StreamReaderProtocol(lines)
    await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, sys.stdin)
    async with asyncio.TaskGroup() as batches:
        async for line in lines:
            batches.create_task(_run(json.loads(line), answers))


def _main() -> None:
    # What a plugin prints must not get among the answers. Their pipe stays open until the process
    # has ended, so that whoever finds it closed also finds the exit status.
    answers = os.fdopen(os.dup(1), "w", closefd=False)
    os.dup2(2, 1)
    try:
        use_plugin_files(inherited_plugin_files())
        uvloop.run(_serve(answers))
    except* TelcoCDNError as errors:
        sys.stdout.flush()
        print(errors.exceptions[0], file=sys.stderr, flush=True)
        os._exit(1)


if __name__ == "__main__":
    _main()
