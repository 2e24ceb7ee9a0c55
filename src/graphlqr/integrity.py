"""Read what graphlqr stored, and notice if even one bit of it has changed.

JSON carries a ``checksum`` of its content. An ``.npz`` file is a ZIP archive, which has a CRC for
each array. Both guard against accidents, not against forgery.
"""

import hashlib
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from graphlqr.errors import DamagedFile, GraphlqrError


def with_checksum(content: Mapping[str, Any]) -> dict[str, Any]:
    """The checksum covers the values and not the layout, so line endings may change."""
    values = {key: value for key, value in content.items() if key != "checksum"}
    return values | {"checksum": hashlib.sha256(json.dumps(values).encode()).hexdigest()[:16]}


@contextmanager
def checked_json(path: Path, remedy: str = "") -> Iterator[dict[str, Any]]:
    """A JSON file's content, with its ``checksum`` only if that was compared.

    Files of versions 0.1 and 0.2 have none. No flipped bit changes both a value and the layout, so
    a file in another layout than ours was saved again on purpose, and is taken as it is.
    """
    with _reading(path, remedy) as stream:
        text = stream.read()
        content = dict(json.loads(text))
        if not text.startswith((b'{\n "', b'{\r\n "')):
            content.pop("checksum", None)
        if "checksum" in content and content["checksum"] != with_checksum(content)["checksum"]:
            raise ValueError("it does not match its checksum; after an edit, remove that entry")
        yield content


@contextmanager
def checked_archive(path: Path, prefix: str = "", remedy: str = "") -> Iterator[zipfile.ZipFile]:
    """An archive whose index is whole, as are the members whose names start with ``prefix``."""
    with _reading(path, remedy) as stream, zipfile.ZipFile(stream) as archive:
        # A wrong length in the index hides the members after it. The last record counts them all.
        stream.seek(-12, 2)
        if int.from_bytes(stream.read(2), "little") != min(len(archive.infolist()), 0xFFFF):
            raise ValueError("its index is incomplete")
        for member in archive.infolist():
            # Opening a member checks its name. Only reading it to the end checks its CRC.
            with archive.open(member) as data:
                while member.filename.startswith(prefix) and data.read(2**20):
                    pass
        yield archive


def is_intact(archive: Path) -> bool:
    """Whether an archive is there, and whole."""
    try:
        with checked_archive(archive):
            return True
    except DamagedFile:
        return False


@contextmanager
def _reading(path: Path, remedy: str) -> Iterator[IO[bytes]]:
    """Any failure to make sense of the file counts as damage: parsers raise all kinds of errors."""
    try:
        stream = path.open("rb")
    except FileNotFoundError:
        raise DamagedFile(f"{path} is missing. {remedy}".strip()) from None
    except OSError as error:
        raise GraphlqrError(f"{path} cannot be read: {error.strerror}") from None
    with stream:
        try:
            yield stream
        except (GraphlqrError, MemoryError):
            raise
        except Exception as error:
            cause = str(error)[:150] if type(error) is ValueError else repr(error)[:150]
            raise DamagedFile(f"{path} is damaged: {cause}. {remedy}".strip()) from None
