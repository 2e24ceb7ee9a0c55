"""The command line as people type it, put the way that Hydra's parser needs it."""

import os
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

_TAKE_A_VALUE = (
    *("--cfg", "-c", "--package", "-p", "--experimental-rerun"),
    *("--config-path", "-cp", "--config-name", "-cn", "--config-dir", "-cd"),
)
_OUTPUTS = ("out", "hydra.run.dir", "hydra.sweep.dir")
_INPUTS = ("run", "gain", "system.path", "system.machines", "system.dynamics", "bound.cache")


def for_hydra(words: Sequence[str]) -> list[str]:
    """argparse takes overrides only in one block, so they go before every flag."""
    is_sweep, overrides, flags = bool({"-m", "--multirun"} & set(words)), [], []
    for before, word in zip(["", *words], words, strict=False):
        if word.startswith("-") or before in _TAKE_A_VALUE or not re.search("=|^~", word):
            flags.append(word)
        else:
            overrides.append(_with_paths_quoted(word, is_sweep))
    return overrides + flags


def _with_paths_quoted(word: str, is_sweep: bool) -> str:
    """The grammar has no room for ~, \\, =, commas, spaces or accents, and reads 1_2 as 12."""
    key, _, value = word.partition("=")
    name = key.lstrip("+")
    if name in _OUTPUTS and value.startswith("~"):
        value = os.path.expanduser(value)
    if value in ("", "null") or value[0] in "'\"" or ("${" in value and not os.path.exists(value)):
        return f"{key}={value}" if value else word
    is_path = name in (*_OUTPUTS, *_INPUTS)
    whole = name in _OUTPUTS or os.path.exists(os.path.expanduser(value)) or not is_sweep
    if value[0] in "[{" or re.fullmatch(r"\w+\(.*\)", value):
        whole = True
        is_path = is_path and (name in _OUTPUTS or os.path.exists(value))

    def part(text: str) -> str:
        plain = re.fullmatch(r"[\w.+-]*", text, re.ASCII)
        looks_so = re.match(r"~|[A-Za-z]:[\\/]|[^\[{]*\\[\w.]", text) or os.path.exists(text)
        return _quoted(text) if (is_path or (looks_so and not plain)) and _changes(text) else text

    return f"{key}=" + ",".join(map(part, [value] if whole else value.split(",")))


def _changes(text: str) -> bool:
    """Whether Hydra would read this as anything but the text itself."""
    try:
        parsed = OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return True
    return parsed.is_sweep_override() or parsed.value() != text


def _quoted(text: str) -> str:
    """Inside quotes, backslashes need doubling only before a quote or an interpolation."""
    escaped = re.sub(r"(\\*)('|\$\{|$)", lambda m: 2 * m[1] + "\\" * bool(m[2]) + m[2], text)
    return f"'{escaped}'"
