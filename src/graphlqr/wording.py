"""Small helpers for the sentences that users read."""


def counted(count: int, noun: str) -> str:
    """``1 hop``, ``2 hops``."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
