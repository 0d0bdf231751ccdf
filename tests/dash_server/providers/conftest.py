import json

import pytest


@pytest.fixture
def tenants_file(tmp_path):
    """Write a tenants file, with a key file for each keyword, and return its path."""

    def write(*tenants, own=None, **keys):
        for name, text in keys.items():
            (tmp_path / name).write_text(text if isinstance(text, str) else json.dumps(text))
        document = {"version": 1, "tenants": tenants, **({"own": own} if own else {})}
        (path := tmp_path / "tenants.yaml").write_text(json.dumps(document))
        return path

    return write
