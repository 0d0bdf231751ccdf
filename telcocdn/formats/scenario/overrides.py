"""Command-line overrides of scenario fields, written `--set key.path=value`."""

import re
from typing import Any

from telcocdn.errors import InputError, unknown
from telcocdn.formats.io.documents import MAX_DEPTH, parse_yaml


def override_path(override: str) -> list[str]:
    return re.sub(r"\[(\d+)\]", r".\1", override.partition("=")[0].strip()).split(".")


def apply_override(document: dict[str, Any], override: str) -> dict[str, Any]:
    """Return a copy with one value set. A list is entered by an item's name or its position."""
    keys, (_, equals, text) = override_path(override), override.partition("=")
    if not equals or not all(keys) or not text.strip():
        raise InputError("write it as key.path=value")
    if len(keys) > MAX_DEPTH:
        raise InputError(f"the path has more than {MAX_DEPTH} keys")
    changed: dict[str, Any] = _with_value(document, keys, parse_yaml(text))
    return changed


def _with_value(node: Any, keys: list[str], value: Any) -> Any:
    # Copying on the way down keeps a change from reaching other users of a YAML anchor.
    if not keys:
        return value
    key, rest = keys[0], keys[1:]
    if isinstance(node, dict):
        return node | {key: _with_value(node.get(key, {}), rest, value)}
    if not isinstance(node, list):
        raise InputError(f"{node!r:.60} is a single value, with no key {key!r} inside it")
    names = [str(item.get("name", "")) if isinstance(item, dict) else "" for item in node]
    if key in names:
        position = names.index(key)
    elif key.isdecimal() and int(key) < len(node):
        position = int(key)
    else:
        raise unknown("item", key, [name or str(number) for number, name in enumerate(names)])
    return [*node[:position], _with_value(node[position], rest, value), *node[position + 1 :]]
