"""The line on which a TOML or YAML file gives a key. Their parsers return values alone."""

import re
import tomllib
from collections import Counter
from typing import Any

KeyPath = tuple[str | int, ...]

_TABLE = re.compile(r"\s*(\[\[?)([\w\-.\"' ]+)\]\]?\s*(?:#.*)?")
_KEY = re.compile(r"\s*([\w\-.\"' ]+)=")


def line_of(text: str, keys: KeyPath) -> int | None:
    """The line of the last of these nested keys that can be found."""
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return _yaml_line(text, keys)
    lines = _toml_lines(text)
    return next((lines[keys[:depth]] for depth in range(len(keys), 0, -1) if keys[:depth] in lines), None)


def _toml_lines(text: str) -> dict[KeyPath, int]:
    lines: dict[KeyPath, int] = {}
    tables: Counter[KeyPath] = Counter()
    current: KeyPath = ()
    for number, line in enumerate(text.split("\n"), 1):
        if table := _TABLE.fullmatch(line):
            current, parts = (), _parts(table[2])
            for depth, part in enumerate(parts, 1):
                current = (*current, part)
                lines.setdefault(current, number)
                tables[current] += table[1] == "[[" and depth == len(parts)
                if tables[current]:
                    current = (*current, tables[current] - 1)
            lines.setdefault(current, number)
        elif key := _KEY.match(line):
            lines.setdefault((*current, *_parts(key[1])), number)
    return lines


def _parts(dotted: str) -> list[str]:
    return [part.strip("\"' ") for part in dotted.split(".")]


def _yaml_line(text: str, keys: KeyPath) -> int | None:
    from ruamel.yaml import YAML, MappingNode, SequenceNode, YAMLError

    try:
        node: Any = YAML(typ="safe", pure=True).compose(text)
    except YAMLError:
        return None
    line = None
    for key in keys:
        if isinstance(node, MappingNode):
            found = [pair for pair in node.value if pair[0].value == str(key)]
        else:
            items = node.value if isinstance(node, SequenceNode) else []
            found = [(item, item) for index, item in enumerate(items) if index == key]
        if not found:
            break
        line, node = found[0][0].start_mark.line + 1, found[0][1]
    return line
