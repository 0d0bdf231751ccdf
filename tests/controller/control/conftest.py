import pytest

from telcocdn.formats.scenario.loader import read_scenario
from tests.support.scenarios import triangle

MANIFEST = """<MPD><Period duration="PT8S"><AdaptationSet>
  <SegmentTemplate duration="1" media="$RepresentationID$-$Number$"/>
  <Representation id="high" bandwidth="4000000"/><Representation id="mid" bandwidth="2000000"/>
  <Representation id="low" bandwidth="1000000"/></AdaptationSet></Period></MPD>"""


@pytest.fixture
def origin(servers, tmp_path):
    for video in "news", "film":
        (folder := tmp_path / "library" / video).mkdir(parents=True)
        (folder / "manifest.mpd").write_text(MANIFEST)
        for name in (f"{rep}-{n}" for rep in ("high", "mid", "low") for n in range(1, 9)):
            (folder / name).write_bytes(b"segment")
    return servers.origin(tmp_path / "library")


@pytest.fixture
def caches(servers, origin):
    """One for each site of the triangle, of the size that it states, and with no cores."""
    sites = read_scenario(triangle()).topology.sites
    return [servers.cache(origin, s.name, storage=f"{s.storage_bytes} B", cores=0) for s in sites]
