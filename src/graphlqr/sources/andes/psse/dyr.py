"""Split a ``.dyr`` file into its records, each of which gives one model to one device."""

import re
from pathlib import Path

from graphlqr.errors import GraphlqrError
from graphlqr.sources.andes.psse.records import Record, numbered_lines, split_line

_EVENTS = ("TOGGLE", "FAULT")
"""ANDES's additions to the format. A case's own events are not simulated."""


def read_dyr(path: Path) -> list[Record]:
    """Records of the form ``BUS 'MODEL' ID VALUES /``, which may span lines."""
    records: list[Record] = []
    fields: list[str] = []
    start = ""
    for place, line in numbered_lines(path):
        part, ended = split_line(place, line)
        if not fields:
            start = place
        fields += part.fields
        if ended and fields:
            records.append(Record(start, fields))
            fields = []
    if fields:
        raise GraphlqrError(f"{start}: the record does not end with /; is the file cut short?")
    return [record for record in records if model_name(record) not in _EVENTS]


def model_name(record: Record) -> str:
    """In capitals. A model that a user wrote has its name after the device's identifier."""
    name = record.text(1).upper()
    if name.startswith("USR") and record.text(3)[:1].isalpha():
        name = record.text(3).upper()
    if not re.fullmatch(r"\w*[A-Z]\w*", name):
        raise record.error(
            f"a record starts with BUS 'MODEL' ID, not with {' '.join(record.fields[:3])[:40]}"
        )
    return name
