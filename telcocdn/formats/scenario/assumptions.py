"""The warning about what had to be assumed of an imported network."""

from collections.abc import Iterable

from telcocdn.errors import caution
from telcocdn.formats.networks import Network
from telcocdn.formats.scenario.topology import DEFAULTS


class Assumptions:
    """An imported network, and the keys that the scenarios around it and `--set` give.

    The warning waits until all have had their say, as each may replace an assumed value.
    """

    def __init__(self) -> None:
        self._imported: tuple[str, Network] | None = None
        self._given: set[str] = set()

    def start(self, name: str, network: Network) -> None:
        self._imported, self._given = (name, network), set()

    def give(self, keys: Iterable[str]) -> None:
        """Record keys of the topology block, such as `links.0.delay`. '' is the whole block."""
        self._given.update(keys)

    def warn(self, block: object) -> None:
        """Warn of the assumptions that hold in the final `topology` block."""
        if not (self._imported and isinstance(block, dict)) or "" in self._given:
            return
        (name, network), given = self._imported, self._given
        notes = network.notes_unless(given)
        entries = list(enumerate(network.block["ingress"]))
        chosen = [
            e["site"] for n, e in entries if not {f"ingress.{n}", f"ingress.{n}.site"} & given
        ]
        if chosen and "ingress" not in given:
            notes.append(f"The ingress is where most capacity meets: {'; '.join(chosen)}.")
        if unset := [key for key in DEFAULTS if key in block and key not in given]:
            notes.append(f"Not set, and so: {', '.join(f'{key} {block[key]}' for key in unset)}.")
        if notes:
            caution("\n  ".join([f"{name}: assumed", *notes]))
