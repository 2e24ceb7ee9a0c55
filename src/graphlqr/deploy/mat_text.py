"""Text in a version 5 ``.mat`` file, as MATLAB itself writes it.

SciPy writes UTF-8 with a length in characters, and Octave then cuts Zürich to Züric.
"""

import struct
from collections.abc import Sequence

_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL, _CHAR = 1, 4


def cell_of_texts(name: str, texts: Sequence[str]) -> bytes:
    """A variable to append to a file that SciPy began: a row of cells."""
    return _array(_CELL, (1, len(texts)), name, b"".join(map(_text, texts)))


def _text(text: str) -> bytes:
    kind, codec = (_UTF16, "utf-16") if max(text, default="") < "\U00010000" else (_UTF32, "utf-32")
    # The codecs write in this machine's byte order, as SciPy does, after a mark.
    data = text.encode(codec)[len("".encode(codec)) :]
    return _array(_CHAR, (int(bool(text)), len(text)), "", _element(kind, data))


def _array(kind: int, shape: tuple[int, int], name: str, content: bytes) -> bytes:
    flags, sizes = struct.pack("=II", kind, 0), struct.pack("=ii", *shape)
    head = _element(_UINT32, flags) + _element(_INT32, sizes) + _element(_INT8, name.encode())
    return _element(_MATRIX, head + content)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)
