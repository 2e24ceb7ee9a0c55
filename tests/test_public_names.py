"""Every public name is documented, and visible to editors and type checkers."""

import ast
import dataclasses
import enum
import inspect
import itertools
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import graphlqr
from graphlqr.config import Config
from graphlqr.keywords import TrainKeys

METHODS = {
    f"{kind.__name__}.{name}": getattr(member, "fget", None) or getattr(member, "func", member)
    for kind in (graphlqr.Run, graphlqr.Response)
    for name, member in vars(kind).items()
    if not name.startswith("_")
}
PUBLIC = {name: getattr(graphlqr, name) for name in graphlqr.__all__} | METHODS


def described(thing):
    """The names that head an entry of the docstring, and the fields with a string of their own."""
    heads = re.findall(r"^ {4}([*\w, ]+):", inspect.getdoc(thing), re.MULTILINE)
    names = {name.strip(" *") for head in heads for name in head.split(",")}
    body = ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0].body
    pairs = itertools.pairwise(body)
    return names | {
        field.target.id
        for field, after in pairs
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr)
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_a_docstring_that_describes_every_argument(name):
    thing = PUBLIC[name]
    assert ast.get_docstring(ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0])
    if inspect.isclass(thing) and issubclass(thing, Exception | enum.Enum):
        return
    arguments = {each for each in inspect.signature(thing).parameters if each[0] != "_"}
    if hasattr(thing, "model_fields") and not dataclasses.is_dataclass(thing):
        arguments = set(thing.model_fields)
    assert not arguments - {"self"} - described(thing)


def test_the_typed_keywords_are_the_configs():
    assert TrainKeys.__annotations__.keys() == Config.model_fields.keys()


def test_a_type_checker_finds_a_mistyped_name_and_keyword(tmp_path):
    root = Path(__file__).parents[1]
    (script := tmp_path / "script.py").write_text(
        "import graphlqr\n"
        "graphlqr.train(controller='gnn', realizations=2).response(steps=9).plot()\n"
        "graphlqr.trian(1)\n"
        "graphlqr.train(realisations=2)\n"
    )
    check = [sys.executable, "-m", "mypy", "--follow-imports=silent", "--no-site-packages", script]
    seen = os.environ | {"MYPYPATH": str(root / "src")}
    found = subprocess.run(check, cwd=tmp_path, env=seen, capture_output=True, text=True).stdout
    assert re.findall(r"script.py:(\d): error", found) == ["3", "4"], found


def test_importing_the_package_loads_nothing_heavy():
    program = "import graphlqr, sys; print(*{'numpy', 'torch', 'pandas'} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", program], text=True).strip()
