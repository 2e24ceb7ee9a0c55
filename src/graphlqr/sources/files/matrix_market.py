"""Matrix Market files: ``coordinate`` gives a sparse matrix and ``array`` a dense one."""

import io
import re
from pathlib import Path
from typing import Any

import scipy.io

from graphlqr.errors import GraphlqrError
from graphlqr.sources.checks import check_size
from graphlqr.sources.files.opening import reading, require_bytes
from graphlqr.sources.files.table import read_text

MARKET_LIMIT = 500 * 2**20

_NUMBER = r"[-+]?(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:e[-+]?[0-9]++)?|nan|inf(?:inity)?)"


def read_matrix_market(path: Path, encoding: str | None = None) -> Any:
    require_bytes(path, MARKET_LIMIT, "Save it with scipy.sparse.save_npz")
    text = re.sub("\r+\n?", "\n", read_text(path, encoding)).replace("\xa0", " ")
    parts = re.match(r"\s*%%?matrixmarket(.*)\n(?:\s*%.*\n)*\s*(.+)\n?", text, re.IGNORECASE)
    if parts is None:
        raise GraphlqrError(
            f"{path.name} does not start with a %%MatrixMarket line and a line of sizes; "
            "add them, or call a plain table .txt"
        )
    # Read as integers, 0.5 would lose its fraction without a word.
    banner = parts[1].lower().replace("integer", "real")
    header = f"%%MatrixMarket{banner}\n{parts[2]}\n".encode()
    with reading(path, "a Matrix Market file"):
        rows, columns, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(header))
    check_size(path.name, (rows, columns), entries if layout == "coordinate" else None)
    body = text[parts.end() :].lower().replace("d", "e").replace("+", "")
    count = 2 * (layout == "coordinate") + {"pattern": 0, "complex": 2}.get(field, 1)
    # SciPy stops at the first character that is no part of a number, and so reads 1,5 as 1.
    valid = rf"[ \t]*+(?:{_NUMBER}(?:[ \t]++{_NUMBER}){{{max(count - 1, 0)}}}[ \t]*+)?$"
    if bad := re.search(rf"^(?!{valid}).+", body, re.MULTILINE):
        line = parts[0].count("\n") + body.count("\n", 0, bad.start()) + 1
        raise GraphlqrError(
            f"{path.name}, line {line}: {bad[0].strip()[:40]!r} should be {count} plain "
            "number(s) with decimal points; correct it, or save the file again if it is cut short"
        )
    with reading(path, "a Matrix Market file"):
        return scipy.io.mmread(io.BytesIO(header + body.encode() + b"\n"))
