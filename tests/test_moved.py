import importlib

import pytest

from graphlqr.components import complete
from graphlqr.moved import _MOVED


@pytest.mark.parametrize("old", [*_MOVED, "systems.readers.matpower"])
def test_a_released_import_path_gives_the_module_that_took_its_place(old):
    module = importlib.import_module(f"graphlqr.{old}")
    assert module.__name__ != f"graphlqr.{old}"
    assert module is importlib.import_module(module.__name__)


def test_the_documented_names_import_as_released():
    from graphlqr.systems.build import make_system
    from graphlqr.systems.file import file
    from graphlqr.systems.grid import grid

    assert [f.__name__ for f in (make_system, file, grid)] == ["make_system", "file", "grid"]
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("graphlqr.systems.readers.nothing")


def test_a_released_target_names_the_same_component():
    old = complete("system", {"name": "grid", "_target_": "graphlqr.systems.grid.grid"})
    assert old["_target_"] == complete("system", "grid")["_target_"]
