"""The Dockerfile and docker-compose.yml, carried out without a Docker engine.

The image and its containers exist only in the memory of the test's own namespaces.
"""

import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
import yaml

from emulation.system.isolation import Descriptor, run_isolated
from tests.deploy.image_builder import Registries, copy_context
from tests.deploy.image_drill import build_and_use
from tests.support.paths import ROOT
from tests.support.programs import TOKEN

pytestmark = [pytest.mark.testbed, pytest.mark.thorough, pytest.mark.background]

DEPLOYED = ["controller", "steer", "origin", "cache-west", "cache-east"]


@pytest.fixture(scope="module")
def folder(packaged, tmp_path_factory):
    """A checkout as the manual has an operator prepare it."""
    folder = tmp_path_factory.mktemp("checkout")
    copy_context(ROOT, folder)
    for name in "Dockerfile", ".dockerignore", "docker-compose.yml":
        shutil.copy(ROOT / name, folder)
    content = shutil.ignore_patterns("content")
    shutil.copytree(ROOT / "deploy", folder / "deploy", ignore=content, dirs_exist_ok=True)
    shutil.copytree(packaged, folder / "deploy/content")
    (folder / ".env").write_text(f"TELCOCDN_TOKEN={TOKEN}\n")
    return folder


@pytest.fixture(scope="module")
def services(image_tools, folder):
    command = "docker-compose", "--profile", "demo", "--profile", "deployment", "config"
    environment = {"PATH": os.environ["PATH"]}
    printed = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    return yaml.safe_load(printed)["services"]


@pytest.fixture(scope="module")
def seen(folder, services):
    inventory = yaml.safe_load((folder / "deploy/inventory.yaml").read_text())
    with Path("/proc/self/ns/net").open("rb") as network:
        outside = Registries.of_this_machine(), Descriptor(network.fileno())
        return run_isolated(build_and_use, print, folder, services, inventory, *outside)


def test_every_service_uses_the_dockerfile_that_is_tested(folder, services):
    assert services.keys() == {"demo", *DEPLOYED}
    for service in services.values():
        assert service["build"] == {"context": str(folder)}


def test_the_image_prints_its_help(seen):
    assert "Usage: telcocdn" in seen["help"]


def test_the_image_holds_none_of_the_operators_files(seen):
    assert "pyproject.toml" in seen["files"]
    assert not {".env", "deploy", "docker-compose.yml"} & set(seen["files"])


def test_the_controller_plans(seen):
    status = seen["deployment"]["status"]
    assert (status["errors"], status["current"]["planner"]) == ([], "joint")


def test_the_controller_listens_on_the_management_network_only(seen):
    assert seen["deployment"]["listening"] == ["172.16.3.1:8090"]


@pytest.mark.parametrize("site", ["west", "east"])
def test_a_viewer_is_steered_to_its_site_and_plays_what_the_plan_has_placed(seen, site):
    redirects = re.findall(
        r'redirects_total\{cache="(\w+)"\} (\d+)', seen["deployment"]["steering"]
    )
    assert int(dict(redirects)[site]) >= 2  # One is the drill's own request, before the viewer's.
    played = seen["deployment"]["played"][site]
    assert (played["segments"], played["failed_requests"]) == (8, 0)
    assert played["bytes_by_source"]["origin"] == 0


def test_the_services_stop_cleanly(seen):
    assert seen["deployment"]["exits"] == dict.fromkeys(DEPLOYED, 0)


def test_the_services_keep_all_their_state_in_volumes(seen):
    deployment = seen["deployment"]
    assert deployment["written"] == []
    assert deployment["status_in_new_containers"]["current"] == deployment["status"]["current"]


def test_the_demo_serves_its_page_at_the_address_that_it_prints(seen):
    demo = seen["demo"]
    assert demo["printed"].endswith(f"#token={TOKEN}")
    assert "<html" in demo["page"]
    assert (demo["status"]["current"]["planner"], demo["command"]) == ("joint", 202)
    assert demo["exits"]["demo"] in (0, 128 + signal.SIGTERM)


def test_the_demo_finds_the_planner_compiled(seen):
    assert [file for file in seen["demo"]["written"] if file.endswith(".nbc")] == []
