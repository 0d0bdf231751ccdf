import json
import os
import shutil
import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import pytest
from playwright.sync_api import sync_playwright

from emulation.system.requirements import examine
from telcocdn import plugins, progress
from telcocdn.cli.main import main
from tests.support.fake_server import scripted_origin
from tests.support.local_servers import LocalServers
from tests.support.marks import lacking
from tests.support.nginx import NGINX, TOOLS
from tests.support.nginx import nginx as run_nginx
from tests.support.programs import Programs

# Tests are small, and would otherwise run as Python wherever the machine code is not yet on disk.
os.environ["TELCOCDN_ALWAYS_COMPILE"] = "1"


@cache
def _testbed_lacks():
    return "; ".join(f"{subject} ({cure})" for subject, cure in examine() if cure)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.get_closest_marker("long"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("testbed") and _testbed_lacks():
        lacking(f"the testbed needs {_testbed_lacks()}")


@pytest.fixture(scope="session", autouse=True)
def _state_home(tmp_path_factory):
    """Keeps the steering service's saved tables out of the user's home."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(scope="session")
def ffmpeg(tmp_path_factory):
    """Requires FFmpeg, and keeps generated clips out of the user's cache folder."""
    if not shutil.which("ffmpeg"):
        lacking("FFmpeg is not installed")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def packaged(ffmpeg, tmp_path_factory):
    """A folder with `film`: 8 s, packaged by FFmpeg's own DASH muxer with settings unlike ours."""
    root = tmp_path_factory.mktemp("origin")
    (root / "film").mkdir()
    options = (
        "-v error -f lavfi -i testsrc2=size=320x180:rate=25:duration=8 -map 0 -map 0 "
        "-c:v libx264 -pix_fmt yuv420p -g 25 -sc_threshold 0 -b:v:0 400k -bf:v:0 3 "
        "-b:v:1 150k -s:v:1 160x90 -profile:v:1 main -bf:v:1 1 -coder:v:1 cavlc "
        "-adaptation_sets id=0,streams=v -seg_duration 1 -use_timeline 1 "
        "-init_seg_name $RepresentationID$/init.mp4 -media_seg_name $RepresentationID$/$Number$.m4s"
    )
    for rep in "01":
        (root / "film" / rep).mkdir()
    subprocess.run(["ffmpeg", *options.split(), root / "film/manifest.mpd"], check=True)
    return root


@pytest.fixture(scope="session")
def chromium():
    """The path of the browser: the system's, or else the one that Playwright downloads."""
    with sync_playwright() as playwright:
        path = shutil.which("chromium") or playwright.chromium.executable_path
    if not Path(path).exists():
        lacking("Chromium is not installed")
    return path


@pytest.fixture(scope="session")
def nginx():
    return run_nginx if NGINX else lacking("nginx is missing; run scripts/test-tools")


@pytest.fixture(scope="session")
def tools():
    """The folder with dash.js and Shaka Packager."""
    return TOOLS if (TOOLS / "installed").exists() else lacking("run scripts/test-tools")


@pytest.fixture
def etcd():
    return shutil.which("etcd") or lacking("etcd is not installed")


@pytest.fixture
def ryu():
    """The controller's option for it."""
    return "--ryu" if find_spec("ryu") else lacking("Ryu is not installed")


@pytest.fixture
def programs(tmp_path):
    with Programs(tmp_path) as started:
        yield started


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write bytes, text or (as JSON) data into an empty working folder, and return the name."""
    monkeypatch.chdir(tmp_path)

    def write(name, content):
        if not isinstance(content, str | bytes):
            content = json.dumps(content, indent=1)
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write


@pytest.fixture
def telcocdn(write, monkeypatch, capsys):
    """Run the command in this process. What would be a traceback fails the test."""
    # What a command prints must not depend on how busy the machine is.
    monkeypatch.setattr(progress, "_QUIET_S", 10**6)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["telcocdn", *map(str, arguments)])
        monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # Typer replaces it.
        with pytest.raises(SystemExit) as exit_:
            main()
        return Outcome(exit_.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def servers(tmp_path):
    with LocalServers(tmp_path) as started:
        yield started


@pytest.fixture
def proxied(servers):
    """Start a scripted origin and a cache in front of it, and return both."""

    def start(answer, **options):
        origin = servers.enter_context(scripted_origin(answer))
        return origin, servers.cache(origin, f"store-{origin.server_port}", **options)

    return start


@pytest.fixture
def own_rules(monkeypatch):
    """Forgets the adaptation rules and the plugin files that the test loads."""
    monkeypatch.setitem(plugins._own, "rule", {})
    monkeypatch.setenv(plugins._FILES_VARIABLE, "[]")
