"""Collection of the caches' access logs from a run, with a scenario that replays them."""

from collections.abc import Iterable
from pathlib import Path

from emulation.media.content import file_of, manifest_files
from emulation.network import layout
from emulation.system.isolation import WORK
from telcocdn.formats.io.documents import write_bytes, write_json
from telcocdn.formats.scenario.loader import scenario_document
from telcocdn.model.scenario import Scenario

WORKING_LOGS = WORK / "access"


def log_of(site: int, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{site}.jsonl"


def discard_logs() -> None:
    """Delete the logs so far. Caches reopen their log for each write, so they start new ones."""
    for path in _logs():
        path.unlink()


def _logs() -> Iterable[Path]:
    return sorted(WORKING_LOGS.glob("*.jsonl"))


def keep_logs(folder: Path, planner: str, scenario: Scenario, origin_root: Path) -> None:
    write_bytes(folder / f"{planner}.jsonl", b"".join(map(Path.read_bytes, _logs())))
    for url in (
        url for each in scenario.catalog.videos for url in manifest_files(origin_root, each)
    ):
        write_bytes(file_of(folder / "manifests", url), file_of(origin_root, url).read_bytes())
    document = scenario_document(scenario)
    del document["variation"], document["viewing"]["start"], document["viewing"]["duration"]
    # After a fault, viewers use other sites' caches, and only their address tells where they are.
    sites = scenario.topology.sites
    prefixes = {site.name: layout.viewer_prefix(number) for number, site in enumerate(sites)}
    document["demand"] = {
        "trace": f"{planner}.jsonl",
        "manifests": "manifests",
        "prefixes": prefixes,
    }
    write_json(folder / f"{planner}.json", document)
