"""The process that runs the emulated viewers of one testbed host.

Each line of standard input is a numbered batch of visits, in JSON. Batches run concurrently. When
one ends, its metrics are written as one line to standard output.
"""

import asyncio
import json
import sys
from dataclasses import asdict
from typing import Any

import uvloop

from clients.viewer import watch_all
from telcocdn.model.viewing import Visit


async def _run(batch: dict[str, Any]) -> None:
    seen = await watch_all([Visit(**visit) for visit in batch["visits"]], at_once=batch["at_once"])
    print(json.dumps([batch["number"], [asdict(each) for each in seen]]), flush=True)


async def _main() -> None:
    lines = asyncio.StreamReader(limit=2**31)
    protocol = asyncio.StreamReaderProtocol(lines)
    await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, sys.stdin)
    async with asyncio.TaskGroup() as batches:
        async for line in lines:
            batches.create_task(_run(json.loads(line)))


if __name__ == "__main__":
    uvloop.run(_main())
