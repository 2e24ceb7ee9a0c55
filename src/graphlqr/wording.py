"""Small helpers for the sentences that users read."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    """``1 hop``, ``2 hops``."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def first_few(items: Sequence[object], most: int) -> str:
    """``a, b, ...``"""
    shown = ", ".join(map(str, items[:most]))
    return f"{shown}, ..." if len(items) > most else shown
