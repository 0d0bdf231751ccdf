"""The viewers of one testbed host.

Each line of standard input is a batch of visits, in JSON. Each gets a line of their experiences.
"""

import json
import sys
from dataclasses import asdict

import uvloop

from clients.viewer import watch_all
from telcocdn.model.viewing import Visit


def main() -> None:
    for line in sys.stdin:
        batch = json.loads(line)
        visits = [Visit(**visit) for visit in batch["visits"]]
        experiences = uvloop.run(watch_all(visits, at_once=batch["at_once"]))
        print(json.dumps([asdict(experience) for experience in experiences]), flush=True)


if __name__ == "__main__":
    main()
