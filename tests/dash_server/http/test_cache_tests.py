"""The suite `http-cache-tests` by Mark Nottingham, in its release on npm."""

import json
import re
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.paths import ROOT
from tests.support.ports import free_port


@pytest.mark.long
def test_the_cache_passes_all_required_cases_but_those_that_the_manual_lists(tools, programs):
    port, modules = free_port(), tools / "node_modules"
    cache = programs.cache(SimpleNamespace(url=f"http://127.0.0.1:{port}"))
    script = ROOT / "tests/support/cache_tests.mjs"
    command = "node", script, modules, str(port), cache.url
    printed = subprocess.run(command, capture_output=True, check=True, timeout=200).stdout
    required, results = json.loads(printed.splitlines()[-1]).values()

    failed = {name for name in required if results.get(name) is not True}
    manual = (ROOT / "docs/http-conformance.md").read_text()
    rows = re.findall(r"^\| (`.*?) \| (?:npm|both) \|", manual, re.MULTILINE)
    assert failed == set(re.findall(r"`(.*?)`", " ".join(rows))), {n: results[n] for n in failed}
    assert f"| telcocdn | {len(required) - len(failed)} (" in manual

    def passed(path):
        published = json.loads(Path(path).read_text())
        return sum(published.get(name) is True for name in required)

    best = max(map(passed, modules.glob("http-cache-tests/results/*.json")))
    assert len(required) - len(failed) > best > 100
