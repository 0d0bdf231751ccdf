"""Reading YAML and JSON, and writing files whole."""

import json
from pathlib import Path

import pytest

from telcocdn import InputError
from telcocdn.formats.io import text
from telcocdn.formats.io.documents import parse_yaml, read_document, write_chunks, write_json


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-16-le", "cp1252"]
)
@pytest.mark.parametrize("name", ["a.yaml", "a.JSON"])
def test_encodings_and_windows_line_ends_are_read(write, name, encoding):
    write(name, '{\r\n"name": "Zürich"\r\n}\r\n'.encode(encoding))
    assert read_document(Path(name)) == {"name": "Zürich"}


def test_yaml_scalars_stay_as_written():
    assert parse_yaml("[NO, 010, 1.10, 2024-01-02]") == ["NO", "010", "1.10", "2024-01-02"]


def test_yaml_merges_yield_to_the_mapping_s_own_keys():
    assert parse_yaml("[&a {x: 1, y: 2}, {y: 3, <<: *a}]")[1] == {"x": "1", "y": "3"}


ALIASES = "a0: &a0 [x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]\n" for n in range(1, 9)
)
BAD_FILES = {
    "empty.yaml": ("# nothing\n", "the file is empty"),
    "list.json": ("[1]", "expected keys with values"),
    "comma.json": ('{\n"a": 1,\n"b" 2}', "line 3, column 5: not valid JSON"),
    "twice.json": ('{"a": 1, "a": 2}', "'a' appears twice; keep one"),
    "twice.yaml": ("a: 1\na: 2\n", "'a' appears twice; keep one"),
    "tab.yaml": ("a:\n\tb: 1\n", "line 2 is indented with a tab, so use spaces"),
    "pasted.yaml": ("a:\N{NO-BREAK SPACE}1\nb: 2\n", "line 1 has a no-break space"),
    "two.yaml": ("a: 1\n---\nb: 2\n", "several YAML documents; keep one"),
    "binary.yaml": (b"a: 1\n\0", "binary, and not text"),
    "circle.yaml": ("a: &a [*a]", "no finished anchor"),
    "aliases.yaml": (ALIASES, "aliases expand to more than 5,000,000 values"),
    "deep.yaml": ("a: " + "[" * 60 + "]" * 60, "more than 50 levels"),
    "deep.json": ("[" * 100_000, "more than 50 levels"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_a_bad_file_is_refused_by_name(write, name):
    content, message = BAD_FILES[name]
    with pytest.raises(InputError, match=f"^{name}: .*{message}"):
        read_document(Path(write(name, content)))


def test_a_file_past_the_size_limit_is_refused(write, monkeypatch):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 10**6)
    with pytest.raises(InputError, match="larger than the limit of 1 MB"):
        read_document(Path(write("big.yaml", "a: " + "x" * 10**6)))


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    target = tmp_path / "new" / "plan.json"
    write_json(target, {"a": 1})

    def fill_the_disk():
        yield b'{"a'
        raise OSError(28, "No space left on device")

    with pytest.raises(InputError, match=r"plan\.json: cannot be written: No space left"):
        write_chunks(target, fill_the_disk())
    assert list(target.parent.iterdir()) == [target]
    assert json.loads(target.read_text()) == {"a": 1}
