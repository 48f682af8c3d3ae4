"""Settings in TOML and YAML files, checked against frozen models that know their keys."""

import re
import tomllib
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails, PydanticCustomError

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError, suggest
from ccqns_lab.io.text import Place, decode, quoted, read_bytes

Model = TypeVar("Model", bound=BaseModel)

_SHORTEST_NS = 1e-3
_PATH_KEYS = ("path", "device", "qubit")
_BACKSLASHES = " Between double quotes a backslash starts an escape: put a Windows path in single quotes."

KeyPath = tuple[str | int, ...]

_TABLE = re.compile(r"\s*(\[\[?)([\w\-.\"' ]+)\]\]?\s*(?:#.*)?")
_KEY = re.compile(r"\s*([\w\-.\"' ]+)=")


class StrictModel(BaseModel):
    """Frozen settings. An unknown key is refused with the nearest known one, and so are NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _require_known_keys(cls, data: Any) -> Any:
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        for key, value in data.items() if isinstance(data, Mapping) else ():
            if key not in fields and key not in cls.model_fields:
                hint = suggest(str(key).lower(), fields) or f" The keys here are {', '.join(fields)}."
                raise _key_error(key, f"The key {quoted(str(key))} is unknown.{hint}")
            kinds = {fields[key].annotation, *get_args(fields[key].annotation)} if key in fields else set()
            # pydantic would take true for 1.
            if isinstance(value, bool) and bool not in kinds and kinds & {int, float}:
                raise _key_error(key, f"{key} must be a number, but is {str(value).lower()}.")
        return data


def read_toml(path: str | Path) -> dict[str, Any]:
    text = _settings_text(path)
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause, _, where = str(error).partition(" (at ")
        line = re.match(r"line (\d+)", where)
        raise _syntax_error(path, int(line[1]) if line else None, "TOML", cause) from None
    return _checked(data, path)


def read_yaml(path: str | Path) -> dict[str, Any]:
    """Plain YAML 1.2, as QCoDeS reads it. Tags that would build Python objects are refused."""
    from ruamel.yaml import YAML, YAMLError

    text = _settings_text(path)
    try:
        data = YAML(typ="safe", pure=True).load(text)
    except (YAMLError, ValueError, TypeError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or str(error).partition("\n")[0]
        cause = "Indent with spaces, not tabs" if "'\\t'" in cause else cause
        raise _syntax_error(path, mark.line + 1 if mark else None, "YAML", cause) from None
    if not isinstance(data, dict):
        raise Place(path).error("The file must hold keys with values, as in `key: value`, but does not.")
    return _checked(data, path)


def validate(model: type[Model], data: Any, *, source: str | Path | None = None, at: KeyPath = ()) -> Model:
    """Build the model, or raise InputError with the file, line and cause of the first fault.

    Args:
        model: The class to build.
        data: The keys and values.
        source: The file that they were read from, or a word for where they came from.
        at: The keys that lead to `data` in that file, if it is only a part.
    """
    try:
        return model.model_validate(data)
    except ValidationError as error:
        fault = error.errors()[0]
    keys = (*at, *_given_keys(fault, data))
    cause = _cause(fault, keys)
    raise InputError(cause) if source is None else place_of(source, keys).error(cause)


def place_of(source: str | Path, keys: KeyPath) -> Place:
    """Where a settings file gives these nested keys, or the nearest table above them."""
    try:
        return Place(source, line_of(_settings_text(source), keys))
    except InputError:
        return Place(source)


def _settings_text(path: str | Path) -> str:
    content = decode(read_bytes(path, caps.SETTINGS_BYTES, may_be_empty=True), path).content
    # Text copied from a web page has no-break spaces, which neither language takes for spaces.
    return unicodedata.normalize("NFC", content).replace("\xa0", " ")


def _syntax_error(path: str | Path, line: int | None, language: str, cause: str) -> InputError:
    shown = f" The line reads {quoted(text)}." if (text := _line_text(path, line)) else ""
    if "\\" in text:
        shown += _BACKSLASHES
    return Place(path, line).error(
        f"The file must be valid {language}. {cause[:1].upper()}{cause[1:]}.{shown}"
    )


def _line_text(path: str | Path, line: int | None) -> str:
    try:
        return _settings_text(path).split("\n")[line - 1].strip() if line else ""
    except (InputError, IndexError):  # A pipe cannot be read twice.
        return ""


def _checked(data: dict[str, Any], path: str | Path) -> dict[str, Any]:
    """Refuse aliases that unfold without end, and doubt nanoseconds that look like seconds."""
    for count, (keys, value) in enumerate(_leaves(data)):
        if count > caps.SETTINGS_VALUES or len(keys) > 100:
            raise Place(path).error(
                f"The file must hold at most {caps.SETTINGS_VALUES:,} values, but has more."
            )
        if keys and keys[-1] in _PATH_KEYS and isinstance(value, str) and re.search("[\x00-\x1f]", value):
            raise place_of(path, keys).error(
                f"{keys[-1]} must be a path, but reads as {quoted(value)}.{_BACKSLASHES}"
            )
        if keys and str(keys[-1]).endswith("_ns") and isinstance(value, float) and 0 < value < _SHORTEST_NS:
            place_of(path, keys).warn(
                f"{keys[-1]} is {value:g}, which looks like seconds, but is read as ns."
            )
    return data


def _leaves(data: Any) -> Iterator[tuple[KeyPath, Any]]:
    pending: list[tuple[KeyPath, Any]] = [((), data)]
    while pending:
        keys, value = pending.pop()
        yield keys, value
        if isinstance(value, dict | list):
            inner = value.items() if isinstance(value, dict) else enumerate(value)
            pending.extend(((*keys, key), each) for key, each in inner)


def _key_error(key: object, cause: str) -> PydanticCustomError:
    return PydanticCustomError("key", "{cause}", {"key": key, "cause": cause})


def _given_keys(fault: ErrorDetails, data: Any) -> KeyPath:
    """The keys that lead to the fault. pydantic's location also holds the names of a union's members."""
    context = fault.get("ctx", {})
    inner = context.get("key", str(context.get("discriminator", "")).strip("'"))
    keys = []
    key: Any
    for key in (*fault["loc"], inner):
        if (isinstance(data, Mapping) and key in data) or (
            isinstance(data, list | tuple) and key in range(len(data))
        ):
            keys.append(key)
            data = data[key]
    return tuple(keys)


def _cause(fault: ErrorDetails, keys: KeyPath) -> str:
    context, given = fault.get("ctx", {}), fault["input"]
    name = next((key for key in reversed(keys) if isinstance(key, str)), "The settings")
    match fault["type"]:
        case "key":
            return context["cause"]
        case "value_error" | "assertion_error":
            return str(context["error"])
        case "missing" if isinstance(fault["loc"][-1], int):
            return f"{name} must have more values, but is {given!r}."
        case "missing":
            return f"The key {fault['loc'][-1]!r} must be given, but is missing."
        case "union_tag_not_found":
            return f"The key {context['discriminator']} must be given, but is missing."
        case "union_tag_invalid" | "literal_error":
            allowed = re.findall("'(.*?)'", expected := context.get("expected_tags") or context["expected"])
            given = str(context.get("tag", given))
            return (
                f"{name} must be one of {expected}, but is {quoted(given)}.{suggest(given.lower(), allowed)}"
            )
        case "model_type" | "model_attributes_type" | "dict_type":
            rule = "must be a table of keys and values"
        case "tuple_type" | "list_type":
            rule = (
                f"must be a list (of tables: [[{name}]])" if isinstance(given, Mapping) else "must be a list"
            )
        case _:
            rule = re.sub(r"^\w+ should", "must", fault["msg"]).partition(", ")[0]
    shown = "empty" if given is None else quoted(given) if isinstance(given, str) else str(given)[:60]
    return f"{name} {rule}, but is {shown}."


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
