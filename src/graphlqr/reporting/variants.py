"""One table and one figure of every variant."""

from collections.abc import Iterator

from graphlqr.reporting.collection import Collection
from graphlqr.reporting.items import Item


def variant_items(sweep: Collection) -> Iterator[Item]:
    yield from ()
