"""Where the grid that ANDES can simulate differs from the one in the files."""

from collections.abc import Collection

from graphlqr.errors import GraphlqrError


class Changes:
    """Each difference has a name, and is refused unless ``system.accept`` lists that name."""

    def __init__(self, accept: Collection[str]) -> None:
        self._accepted = {name.upper() for name in accept}
        self._places: dict[tuple[str, str], list[str]] = {}

    def add(self, name: str, effect: str, place: str) -> None:
        self._places.setdefault((name, effect), []).append(place)

    def describe(self) -> list[str]:
        """Every difference, for the user who has accepted them."""
        return [f"accepted {self._described(*change)}" for change in self._places]

    def require_accepted(self, case: str) -> None:
        refused = [change for change in self._places if change[0].upper() not in self._accepted]
        if not refused:
            return
        listed = "".join(f"\n  {self._described(*change)}" for change in refused)
        names = ",".join(dict.fromkeys(name for name, _ in self._places))
        raise GraphlqrError(
            f"{case} would be simulated as another grid:{listed}\nCorrect the files, or design "
            f"for that other grid with 'system.accept=[{names}]'"
        )

    def _described(self, name: str, effect: str) -> str:
        first, *others = self._places[name, effect]
        if others:
            return f"{name}: {effect} ({first}, and {len(others)} more)"
        return f"{name}: {effect} ({first})"
