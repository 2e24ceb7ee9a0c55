"""Numbers, tables and users' words as C text."""

import math
import textwrap
from typing import Any

import numpy as np


def number(value: float) -> str:
    """It reads back as the same double."""
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return repr(float(value))


def braced(values: Any, indent: str = "    ") -> str:
    """An initialiser for a flat array. C has no empty one, so that holds a single zero."""
    array = np.ravel(values)
    as_text = str if array.dtype.kind in "iU" else number
    items = ", ".join(map(as_text, array.tolist())) or "0"
    if len(items) <= 48:
        return f"{{{items}}}"
    lines = textwrap.wrap(items, 96 - len(indent), break_on_hyphens=False)
    return "{\n" + "".join(f"{indent}{line}\n" for line in lines) + indent[4:] + "}"


def table(name: str, values: Any, kind: str = "real", indent: str = "") -> str:
    array = np.asarray(values, float if kind == "real" else int)
    return f"{indent}static const {kind} {name}[] = {braced(array, indent + '    ')};"


def comment(text: Any) -> str:
    """A user's words, safe inside ``/* */``. No identifier or string is ever made from them.

    A star could end the comment or open another, a backslash or a trigraph could join lines, and
    unprintable characters include line breaks and those that reverse the text.
    """
    return "".join(each if each.isprintable() and each not in "*\\?" else "_" for each in str(text))
