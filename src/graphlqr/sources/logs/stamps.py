"""The time of each row of a log, however it is spelled."""

import re
import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from graphlqr.errors import GraphlqrError
from graphlqr.sources.files.numbers import is_number
from graphlqr.sources.logs.columns import Columns, text_of, without_unit

SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_SPELLINGS = {
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("mins", "minute", "minutes"), "min"),
    **dict.fromkeys(("hr", "hrs", "hour", "hours"), "h"),
    **dict.fromkeys(("day", "days"), "d"),
    **{unit: unit for unit in SECONDS},
}
_TITLE = re.compile(
    r"(t|ts|(date|local|unix)?[ _/]?time([ _]?stamp)?|date|epoch|elapsed|zeit(stempel)?|datum"
    r"|seconds|minutes|hours)([ _].*)?",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)?", re.IGNORECASE)
_DAY_AND_MONTH = re.compile(
    r"^(?:[A-Za-z]+,? )?(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d\d)(?!\d),?"
)
_DATE = re.compile(r"\d[./-]\d+[./-]\d|\d:\d\d|\d{8}T\d|\d[ -][A-Za-z]{3,9}[ -]\d")
_OFFSET = re.compile(r"(:\d\d|T\d{4,6})(\.\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$")
_UNREADABLE_SHARE = 0.02
_EXCEL_DAY_OF_1970 = 25569


class Stamps(NamedTuple):
    times: np.ndarray
    """NaN where a row has none. Dates count from 1970."""
    unit: str | None
    is_date: bool = False
    is_local: bool = False
    """Whether they are what a wall clock showed, which may have been changed."""


def stamps_of(
    columns: Columns, time: Sequence[str] | None, used: Collection[int], dayfirst: bool | None
) -> Stamps | None:
    """From the columns called ``time``, or else from those that look like it, if any."""
    places = _time_columns(columns, used) if time is None else [*map(columns.find, time)]
    if not places:
        return None
    cells = columns.cells.iloc[:, places[0]]
    if len(places) == 1 and cells.dtype.kind == "m":
        stamps = Stamps(cells.dt.total_seconds().to_numpy(), "s")
    elif len(places) == 1 and cells.dtype.kind == "M":
        stamps = Stamps(_seconds(pd.to_datetime(cells, utc=True)), "s", True, cells.dt.tz is None)
    else:
        parts = [[text_of(cell) for cell in columns.cells.iloc[:, place]] for place in places]
        if len(parts) > 1:
            # A workbook gives a date as its midnight.
            parts[0] = [text.removesuffix(" 00:00:00") for text in parts[0]]
        texts = [" ".join(row).strip() for row in zip(*parts, strict=True)]
        if _mostly([is_number(text) and not _is_compact_date(text) for text in texts]):
            stamps = _from_numbers(columns, places[0])
        else:
            stamps = _from_texts(columns, texts, dayfirst)
    unread = np.isnan(stamps.times)
    if unread.sum() > max(2, _UNREADABLE_SHARE * len(unread)) or (~unread).sum() < 2:
        row = int(unread.argmax())
        raise GraphlqrError(
            f"{columns.place(row)}: {text_of(cells.iloc[row])[:40]!r} in the column "
            f"{columns.names[places[0]]!r} is not a time, like {unread.sum() - 1:,} more. Write "
            "times as in 2026-01-31 14:05, or name another column with time"
        )
    return stamps


def _mostly(flags: Sequence[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def _is_compact_date(text: str) -> bool:
    return bool(re.fullmatch(r"20\d\d[01]\d[0-3]\d(\d{4}|\d{6})?", text))


def _time_columns(columns: Columns, used: Collection[int]) -> list[int]:
    """The first column of dates, with that of the times of day if it has none, or one by title."""
    free = [place for place in range(len(columns.names)) if place not in used]
    dates, of_day = [], []
    sample = columns.cells.iloc[np.linspace(0, len(columns.cells) - 1, 23).astype(int)]
    for place in free:
        texts = [text_of(cell) for cell in sample.iloc[:, place]]
        if _mostly([bool(_TIME_OF_DAY.fullmatch(text)) for text in texts]):
            of_day.append(place)
        elif _mostly([bool(_DATE.search(text)) for text in texts]):
            dates.append(
                (place, any(re.search(r":\d\d", t.removesuffix("00:00:00")) for t in texts))
            )
    if dates:
        place, has_times = dates[0]
        return [place] if has_times else [place, *of_day[:1]]
    titled = [place for place in free if _TITLE.fullmatch(without_unit(columns.names[place])[0])]
    # T_attic is a temperature.
    titled = [
        place for place in titled if not re.match(r"(T|[tT][sS])[ _]\w", columns.names[place])
    ]
    return (of_day or titled)[:1]


def _from_numbers(columns: Columns, place: int) -> Stamps:
    """Elapsed time in the header's unit, or time since 1970, or a spreadsheet's days."""
    times, title = columns.numbers(place), columns.names[place].lower()
    words = [columns.units[place].lower(), *re.split(r"[ _]", title)[::-1]]
    unit = next((_SPELLINGS[word] for word in words if word in _SPELLINGS), None)
    middle, step = np.nanmedian(times), np.nanmedian(np.abs(np.diff(times)))
    for size in (1.0, 1e3, 1e6, 1e9):
        if 9e8 < middle / size < 4e9 and (unit is None or SECONDS[unit] * size == 1):
            return Stamps(times / size, "s", True)
    if (
        unit is None
        and 36000 < np.nanmin(times) < 60000
        and np.nanmax(times) < 60000
        and step < 0.05
    ):
        return Stamps(np.round((times - _EXCEL_DAY_OF_1970) * 86400, 2), "s", True, True)
    return Stamps(times, unit)


def _from_texts(columns: Columns, texts: list[str], dayfirst: bool | None) -> Stamps:
    texts = [re.sub(r"(:\d\d),(\d)", r"\1.\2", " ".join(text.split())) for text in texts]
    if _mostly([bool(re.fullmatch(r"(\d+ days?,? )?\d+:\d\d(:[\d.]+)?", text)) for text in texts]):
        whole = [text + ":00" if text.count(":") == 1 else text for text in texts]
        seconds = pd.to_timedelta(whole, errors="coerce").total_seconds().to_numpy()
        return Stamps(_past_midnight(seconds), "s")
    if _mostly([bool(_TIME_OF_DAY.fullmatch(text)) for text in texts]):
        return Stamps(_past_midnight(_parsed([f"1970-01-01 {text}" for text in texts])), "s")
    # A zone's name, such as CEST, is not unique. Its change shows in the times themselves.
    texts = [re.sub(r" \(?(?!AM|PM)[A-Z]{2,4}[TZC]\)?(?= \d{4}$|$)", "", text) for text in texts]
    texts = _with_year_first(columns, texts, dayfirst)
    at_midnight = np.array([bool(re.search(r"[ T]24:00", text)) for text in texts])
    seconds = _parsed([re.sub(r"([ T])24:00", r"\g<1>00:00", text) for text in texts])
    is_local = not _mostly([bool(_OFFSET.search(text)) for text in texts])
    return Stamps(seconds + 86400 * at_midnight, "s", True, is_local)


def _past_midnight(seconds: np.ndarray) -> np.ndarray:
    known, seconds = np.isfinite(seconds), seconds.copy()
    if known.any() and seconds[known].max() <= 86400:
        seconds[known] = np.unwrap(seconds[known], period=86400)
    return seconds


def _with_year_first(columns: Columns, texts: list[str], dayfirst: bool | None) -> list[str]:
    """Dates such as 03/04/2026 are read only if one of them, or the user, says which way."""
    found = {row: match for row, text in enumerate(texts) if (match := _DAY_AND_MONTH.match(text))}
    proofs = {
        is_day_first: next((row for row, match in found.items() if int(match[part]) > 12), None)
        for is_day_first, part in ((True, 1), (False, 2))
    }
    if dayfirst is None and found:
        row, dates = next(iter(found)), {match.groups() for match in found.values()}
        if proofs[True] is None and proofs[False] is None and len(dates) > 1:
            raise GraphlqrError(
                f"{columns.place(row)}: {texts[row]!r} may have the day or the month first, and no "
                "date in the log shows which. Say so with dayfirst=true or dayfirst=false"
            )
        dayfirst = proofs[False] is None
    if (against := proofs[not dayfirst]) is not None:
        shown = proofs[bool(dayfirst)]
        reason = "dayfirst says" if shown is None else f"{texts[shown]!r} has"
        raise GraphlqrError(
            f"{columns.place(against)}: {texts[against]!r} cannot have the "
            f"{'day' if dayfirst else 'month'} first, as {reason}. Write all dates one way, and "
            "set dayfirst to match"
        )
    texts = list(texts)
    for row, match in found.items():
        day, month = (match[1], match[2]) if dayfirst else (match[2], match[1])
        year = match[3] if len(match[3]) == 4 else f"20{match[3]}"
        texts[row] = f"{year}-{month:0>2}-{day:0>2}{texts[row][match.end() :]}"
    return texts


def _parsed(texts: list[str]) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds = _seconds(pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce"))
        # With no month's name and no year in front, the parser would guess the order.
        unambiguous = re.compile(r"^\d{4}|[A-Za-z]{3}.*\d|\d.*[A-Za-z]{3}")
        rest = [row for row in np.flatnonzero(np.isnan(seconds)) if unambiguous.search(texts[row])]
        others = pd.to_datetime([texts[r] for r in rest], format="mixed", utc=True, errors="coerce")
    seconds[rest] = _seconds(others)
    # The parser gives the year 1 to a date that has none.
    return np.where(seconds < -1e10, np.nan, seconds)


def _seconds(dates: pd.Series | pd.DatetimeIndex) -> np.ndarray:
    elapsed = pd.DatetimeIndex(dates).as_unit("us") - pd.Timestamp(0, tz="UTC").as_unit("us")
    return np.array(elapsed.total_seconds(), float)
