"""YAML settings as people and their editors save them."""

import codecs
import difflib
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from .files import FileError, PathLike, naming


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, and refuses a key that stands twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise ValueError(
                        f"line {key.start_mark.line + 1} repeats the key {key.value!r}"
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file as UTF-8") from None


def parse_yaml(text: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise ValueError(" ".join(str(error).split())) from None


def read_text(path: PathLike) -> str:
    with naming(path):
        return _decode(Path(path).read_bytes())


def read_config(path: PathLike) -> dict[str, Any]:
    with naming(path):
        settings = parse_yaml(read_text(path))
    if not isinstance(settings, dict):
        raise FileError(f"{path}: must hold settings as 'key: value' lines")
    return settings


def check_keys(path: PathLike, given: Collection[str], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(str(key), list(known), 1)
            hint = f"did you mean {close[0]!r}? " if close else ""
            raise FileError(f"{path}: unknown key {key!r}; {hint}The keys are {', '.join(known)}")
