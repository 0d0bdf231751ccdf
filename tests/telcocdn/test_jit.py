"""Cached machine code must not outlive the source that it was made from."""

import pytest

from telcocdn.jit import source_digest

SOURCES = {
    "kernel.py": "from telcocdn.near import rule\n",
    "telcocdn/near.py": "from telcocdn.far import SLACK\nfrom telcocdn.near import itself\n",
    "telcocdn/far/__init__.py": "SLACK = 1\n",
    "telcocdn/unused.py": "",
}


@pytest.mark.parametrize("edited", SOURCES)
def test_the_digest_follows_every_imported_module_and_no_other(tmp_path, edited):
    for name, text in SOURCES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    before = source_digest.__wrapped__(tmp_path / "kernel.py", tmp_path)
    (tmp_path / edited).write_text(SOURCES[edited] + "MORE = 2\n")
    after = source_digest.__wrapped__(tmp_path / "kernel.py", tmp_path)
    assert (after == before) == (edited == "telcocdn/unused.py")
