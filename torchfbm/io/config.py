"""YAML settings as people and their editors save them."""

import json
import re
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml

from .files import FileError, PathLike, naming

TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    """Reads numbers as people write them, and refuses a key that stands twice.

    YAML 1.1 takes 010 for 8, 1:30 for 90, and 1e-3 for text.
    """

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        tag = super().resolve(kind, value, implicit)
        if kind is not yaml.ScalarNode or not implicit[0] or ":" in value:
            return f"{TAG}str" if tag in (f"{TAG}int", f"{TAG}float") else tag
        if re.fullmatch(r"[-+]?\d[\d_]*", value):
            return f"{TAG}decimal"
        return f"{TAG}float" if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+", value) else tag

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if (name := key.value.replace("-", "_")) in seen:
                raise ValueError(f"line {key.start_mark.line + 1} repeats the key {key.value!r}")
            seen.add(name)
        return super().construct_mapping(node, deep)


class _TextLoader(_Loader):
    """Leaves each value as the text that it is on a command line, where 010 may be a name."""


_Loader.add_constructor(f"{TAG}decimal", lambda _, node: int(node.value.replace("_", "")))
for _kind in ("decimal", "int", "float", "bool", "timestamp"):
    _TextLoader.add_constructor(TAG + _kind, lambda _, node: node.value)


def parse_yaml(text: str, as_text: bool = False) -> Any:
    try:
        return yaml.load(text, _TextLoader if as_text else _Loader)
    except yaml.YAMLError as error:
        raise ValueError(" ".join(str(error).split())) from None


def read_text(path: PathLike) -> str:
    with naming(path):
        raw = Path(path).read_bytes()
        try:
            return raw.decode(json.detect_encoding(raw))
        except UnicodeDecodeError as error:
            line = raw.count(b"\n", 0, error.start) + 1
            raise ValueError(f"line {line} is not UTF-8; save the file as UTF-8") from None


def read_config(path: PathLike, as_text: bool = False) -> dict[str, Any]:
    with naming(path):
        settings = parse_yaml(read_text(path), as_text)
    if not isinstance(settings, dict):
        raise FileError(f"{path}: must hold settings as 'key: value' lines")
    return settings


def check_keys(path: PathLike, given: Collection[str], known: Collection[str]) -> None:
    if unknown := [key for key in given if key not in known]:
        key = unknown[0]
        hint = "".join(f"did you mean {k!r}? " for k in get_close_matches(str(key), known, 1))
        raise FileError(f"{path}: unknown key {key!r}; {hint}The keys are {', '.join(known)}")
