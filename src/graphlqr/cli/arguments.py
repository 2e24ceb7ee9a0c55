"""The command line as people type it, put the way that Hydra's parser needs it."""

import os
import re
from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

_TAKE_A_VALUE = (
    *("--cfg", "-c", "--package", "-p", "--experimental-rerun"),
    *("--config-path", "-cp", "--config-name", "-cn", "--config-dir", "-cd"),
)
_HYDRAS_OWN = ("--cfg", "--package", "--info")
_OUTPUTS = ("out", "hydra.run.dir", "hydra.sweep.dir")
_INPUTS = (
    "run",
    "gain",
    "weights",
    "system.path",
    "system.machines",
    "system.dynamics",
    "bound.cache",
)
_WINDOWS = re.compile(r"[A-Za-z]:\\|\\\\")
_LIKE_A_PATH = re.compile(r"~|[A-Za-z]:[\\/]|\\\\|[^\[{(]*\.\w+$")


def for_hydra(words: Sequence[str]) -> list[str]:
    """argparse takes overrides only in one block, so they go before every flag."""
    overrides, flags = [], []
    for before, word in zip(["", *words], words, strict=False):
        if re.match(r"--[\w.+/@]+=", word) and word.partition("=")[0] not in _HYDRAS_OWN:
            # As `wandb agent` writes an override, with Python's word for null.
            word = re.sub("=None$", "=null", word.removeprefix("--"))
        if word.startswith("-") or before in _TAKE_A_VALUE or not re.search("=|^~", word):
            flags.append(word)
        else:
            overrides.append(_with_paths_quoted(word))
    return overrides + flags


def _with_paths_quoted(word: str) -> str:
    """The grammar has no room for ~, =, commas, spaces or accents, and reads 1_2 as 12."""
    key, _, value = word.partition("=")
    name = key.lstrip("+")
    if not value or value[0] in "'\"" or ("${" in value and not os.path.exists(value)):
        return word
    if name in _OUTPUTS:
        value = os.path.expanduser(value)
    parsed, is_path = _parsed(value), name in (*_OUTPUTS, *_INPUTS)
    if parsed == [value] or parsed == [None]:
        return f"{key}={value}"
    is_whole = name in _OUTPUTS or os.path.exists(os.path.expanduser(value))
    if is_whole and (is_path or not re.fullmatch(r"[\w.+-]*", value, re.ASCII)):
        return f"{key}={_quoted(value)}"
    # What Hydra can read as text, with its own escapes and quotes, is left to it.
    if (
        parsed
        and (not is_path or all(isinstance(each, str) for each in parsed))
        and not _WINDOWS.match(value)
    ):
        return word
    parts = value.split(",")
    if not (is_path or all(_LIKE_A_PATH.match(part) or os.path.exists(part) for part in parts)):
        return word
    return f"{key}=" + ",".join(
        part if _parsed(part) == [part] else _quoted(part) for part in parts
    )


def _parsed(text: str) -> list[Any]:
    """The values that Hydra reads: several for a sweep, and none if it cannot."""
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return []
    values = getattr(override.value(), "list", None) or [
        "" if override.is_sweep_override() else override.value()
    ]
    return [getattr(value, "text", value) for value in values]


def _quoted(text: str) -> str:
    """Inside quotes, backslashes need doubling only before a quote or an interpolation."""
    escaped = re.sub(r"(\\*)('|\$\{|$)", lambda m: 2 * m[1] + ("\\" if m[2] else "") + m[2], text)
    return f"'{escaped}'"
