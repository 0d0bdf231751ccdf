"""Recognition of formats that telcocdn does not read, and that could pass for one that it does."""

import re
from collections.abc import Iterable

_FIRST_LINES = {
    "a list of CAIDA's AS relationships": r"\d+\|\d+\|(?:-1|0)(?:\|\w+)?$",
    "a Pajek network": r"(?i)\*(?:vertices|network)\b",
    "a Matrix Market file": r"%%MatrixMarket",
    "a DIMACS graph": r"p (?:edge|col|sp|max|min) \d+ \d+$",
    "a Mermaid diagram": r"(?:graph|flowchart) (?:TB|TD|BT|LR|RL);?$",
    "a GDF network": r"nodedef>",
    "a UCINET network": r"(?i)dl\s+n\s*=",
    "a Tulip network": r"\(tlp\s",
    "a REPETITA demand matrix": r"DEMANDS\s+\d+$",
    "a Cytoscape SIF network": r"\S+\s+p[pd]\s+[^\d\s{]",
    "a D2 diagram, or DOT without its `graph { }`": r"\S+ (?:--|->|<->) [^\s:;]+(?:;|:.*| \[.*)?$",
    "a web page": r"(?i)<(?:!doctype html|html[\s>])",
    "a Git LFS pointer, and not the file itself": r"version https://git-lfs\.",
    "a Zeek log": r"#separator\s",
}
_COMMENT = re.compile(r"[#%]|c(?:\s|$)|$")


def foreign_format(start: Iterable[str]) -> str:
    """Return what a file with these first lines is, or '' if it is none of the known strangers."""
    for line in map(str.strip, start):
        for name, pattern in _FIRST_LINES.items():
            if re.match(pattern, line):
                return name
        if not _COMMENT.match(line):
            break
    return ""
