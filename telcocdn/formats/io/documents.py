"""Reading of YAML and JSON files into plain data, and atomic writing of files."""

import json
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import yaml

from telcocdn.errors import InputError, at
from telcocdn.formats.io.text import plain_suffix, read_text

MAX_DEPTH = 50
MAX_ALIASED_VALUES = 5 * 10**6

_TOO_DEEP = f"nested more than {MAX_DEPTH} levels deep"


def starts_as_yaml(path: Path, start: Iterable[str]) -> bool:
    """Return whether a file's first lines look like YAML.

    A YAML file may have any name, and its keys or comments can look like a table's header.
    """
    first = next((line for line in map(str.strip, start) if line and line[0] != "#"), "")
    is_table = plain_suffix(path) in (".csv", ".tsv")
    return not is_table and bool(re.match(r"(---|[a-z_]+:)(\s|$)", first))


def read_document(path: Path) -> dict[str, Any]:
    """Return the mapping in a YAML or JSON file."""
    with at(path):
        text = read_text(path)
        document = parse_json(text) if plain_suffix(path) == ".json" else parse_yaml(text)
        if not isinstance(document, dict):
            found = "is empty" if document is None else "holds something else"
            raise InputError(f"expected keys with values, but the file {found}")
    return document


def read_document_among(path: Path, formats: str) -> dict[str, Any]:
    """Read YAML or JSON where other formats are read too. `formats` names them in a refusal."""
    try:
        return read_document(path)
    except InputError as error:
        if not path.is_file() or plain_suffix(path) in (".yaml", ".yml"):
            raise
        with at(path):
            start = read_text(path)[:20_000].lstrip()
        if starts_as_yaml(path, start.split("\n")):
            raise
        is_json = start.startswith("{") or plain_suffix(path) == ".json"
        cause = error if is_json or not start else f"{path}: its format is not known"
        raise InputError(f"{cause}; {formats}") from None


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_mapping)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        raise InputError(str(error)) from None


def _mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise InputError(f"the key {key!r} appears twice; keep one")
        mapping[key] = value
    return mapping


def parse_yaml(text: str) -> Any:
    """Parse YAML, leaving every scalar as text so that a site named NO or 010 keeps its name."""
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    try:
        return _YamlBuilder(yaml.parse(text, loader)).document()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        raise InputError(f"{place}not valid YAML: {error.problem}{_unseen_cause(text)}") from None
    except UnicodeEncodeError:
        raise InputError("not UTF-8 text") from None
    except yaml.YAMLError as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None


def _unseen_cause(text: str) -> str:
    """Return a hint about a tab or no-break space, which YAML does not treat as a space."""
    for number, line in enumerate(text.split("\n"), 1):
        if line.lstrip(" ").startswith("\t"):
            return f"; line {number} is indented with a tab, so use spaces"
        if "\N{NO-BREAK SPACE}" in line:
            return f"; line {number} has a no-break space, so retype it"
    return ""


class _YamlBuilder:
    """Builds data from parser events, which lets it stop at a limit before memory is spent."""

    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        self._aliased = 0

    def document(self) -> Any:
        documents = [
            self._value(event, 0) for event in self._events if isinstance(event, yaml.NodeEvent)
        ]
        documents = [document for document in documents if document != ""]
        if len(documents) > 1:
            raise InputError("holds several YAML documents; keep one")
        return documents[0] if documents else None

    def _value(self, event: Any, depth: int) -> Any:
        line = f"line {event.start_mark.line + 1}"
        if depth > MAX_DEPTH:
            raise InputError(f"{line}: {_TOO_DEEP}")
        if isinstance(event, yaml.AliasEvent):
            with at(line):
                return self._alias(str(event.anchor))
        before = self._values
        self._values += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = event.value
        else:
            value = []
            while not isinstance(item := next(self._events), yaml.CollectionEndEvent):
                value.append(self._value(item, depth + 1))
            if isinstance(event, yaml.MappingStartEvent):
                with at(line):
                    value = _merged(value[::2], value[1::2])
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _alias(self, anchor: str) -> Any:
        if anchor not in self._anchors:
            raise InputError(f"the alias *{anchor} has no finished anchor before it")
        value, size = self._anchors[anchor]
        self._values += size
        self._aliased += size
        if self._aliased > MAX_ALIASED_VALUES:
            raise InputError(f"aliases expand to more than {MAX_ALIASED_VALUES:,} values")
        return value


def _merged(keys: list[Any], values: list[Any]) -> dict[str, Any]:
    if not all(isinstance(key, str) for key in keys):
        raise InputError("a key must be plain text")
    mapping = _mapping(list(zip(keys, values, strict=True)))
    bases = mapping.pop("<<", [])
    for base in bases if isinstance(bases, list) else [bases]:
        if not isinstance(base, dict):
            raise InputError("'<<' must merge keys with values")
        mapping = base | mapping
    return mapping


def write_json(path: Path, document: object) -> None:
    write_text(path, json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_bytes(path: Path, data: bytes) -> None:
    write_chunks(path, [data])


def write_chunks(path: Path, chunks: Iterable[bytes]) -> None:
    """Write aside and rename, so that the file is never seen half-written."""
    try:
        if path.exists() and not path.is_file():
            # Renaming would replace a device or a pipe, such as /dev/stdout.
            with path.open("wb") as file:
                file.writelines(chunks)
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        aside = target.with_name(f".{target.name}.{os.getpid()}.tmp")
        try:
            with aside.open("wb") as file:
                file.writelines(chunks)
            aside.replace(target)
        finally:
            aside.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def check_writable(path: Path) -> None:
    """Raise an error if the path cannot be written, so that a long run fails before it starts."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; give --out another name")
        existing = next(parent for parent in path.absolute().parents if parent.exists())
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"{path.parent}: cannot be written: {error.strerror}") from None
