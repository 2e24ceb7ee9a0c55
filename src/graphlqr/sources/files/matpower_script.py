"""Follow the statements of a MATPOWER ``.m`` case, without running it.

Many cases list ohms and kilowatts, and convert them in code below the tables. So every statement
is accounted for: it is applied, or it cannot reach the tables, or the case is refused.
"""

import re
from collections.abc import Iterator

import numpy as np

from graphlqr.errors import GraphlqrError
from graphlqr.sources.files.matpower_expression import (
    NAME,
    Unsupported,
    evaluate,
    lookup,
    subscripts,
)

FIELDS = ("baseMVA", "bus", "gen", "branch")


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# In the order that MATPOWER's functions return them, which is not always the columns' order.
_COLUMN_NAMES = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
}
# A quote straight after a value transposes it; anywhere else it opens a string.
_STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
_MARK = re.compile(rf"{_STRING}|[%#].*|\.\.\..*|[()\[\]{{}};,]")
_PLAIN_ROW = re.compile(r"[^'\"%#()\[\]{}]*")
_ASSIGNMENT = re.compile(rf"({NAME})\s*([({{].*?)?(?<![<>=~])=(?!=)(.*)", re.DOTALL)
_RUNS_CODE = re.compile(r"\b(eval|evalc|evalin|feval|assignin)\s*\(")
_OPENERS = ("if", "for", "parfor", "while", "switch", "try")
_HARMLESS = ("disp", "fprintf", "warning", "clc", "format")


def read_script(text: str, source: str) -> dict[str, np.ndarray | Unsupported]:
    """The fields of the case that the script leaves behind."""
    script = _Script()
    for line, statement in _statements(text, source):
        try:
            script.follow(statement, line)
        except (Unsupported, RecursionError) as reason:
            shown = " ".join(statement[:200].split())
            raise GraphlqrError(
                f"{source}, line {line}: cannot follow "
                f"`{shown[:60]}{'…' if len(shown) > 60 else ''}`: "
                f"{reason}. Correct it, or if MATLAB runs it, save the case as data with "
                "savecase('name.mat', loadcase('name'))"
            ) from None
        if script.finished:
            break
    else:
        if script.blocks:
            raise GraphlqrError(f"{source} ends inside an if block: is the file cut short?")
    return {
        name.removeprefix(script.prefix): value
        for name, value in script.variables.items()
        if name.startswith(script.prefix)
    }


def _statements(text: str, source: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line on which it starts."""
    parts: list[str] = []
    depth = commented = first = 0
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        if commented or line.strip() in ("%{", "#{"):
            commented += {"%{": 1, "#{": 1, "%}": -1, "#}": -1}.get(line.strip(), 0)
            continue
        if depth and "..." not in line and _PLAIN_ROW.fullmatch(line):
            parts.append(line + "\n")
            continue
        first = first if parts else number
        start, stop, continued = 0, len(line), False
        for mark in _MARK.finditer(line):
            symbol = mark[0][0]
            depth += (symbol in "([{") - (symbol in ")]}")
            if depth < 0:
                raise GraphlqrError(f"{source}, line {number}: this {symbol} closes nothing")
            if symbol in "%#.":
                # A line that holds only a comment does not end a continued one.
                stop = mark.start()
                continued = symbol == "." or (bool(parts) and not line[:stop].strip())
            elif symbol in ";," and not depth:
                yield first, "".join([*parts, line[start : mark.start()]]).strip()
                parts, start, first = [], mark.end(), number
        parts.append(line[start:stop] + (" " if continued else "\n"))
        if not depth and not continued:
            yield first, "".join(parts).strip()
            parts = []
    if depth:
        raise GraphlqrError(
            f"{source}: the bracket opened on line {first} never closes: is the file cut short?"
        )
    yield first, "".join(parts).strip()


class _Script:
    def __init__(self) -> None:
        self.variables: dict[str, np.ndarray | Unsupported] = {}
        self.prefix = "mpc."
        self.started = self.finished = False
        # Each open block is "running", "waiting" for a true condition, or "done".
        self.blocks: list[str] = []

    def follow(self, statement: str, line: int) -> None:
        if not statement:
            return
        word = re.split(r"\W", statement, maxsplit=1)[0]
        rest = statement[len(word) :].strip()
        running = all(block == "running" for block in self.blocks)
        if word == "function":
            # Version 1 cases return their tables one by one, not in a struct.
            if struct := re.match(r"\[?\s*(\w+)\s*\]?\s*=", rest):
                self.prefix = self.prefix if self.started else f"{struct[1]}."
            elif not self.started:
                self.prefix = ""
            self.finished = self.started
        elif word in ("end", "endif", "endfor", "endwhile", "endfunction"):
            self.finished = not self.blocks
            del self.blocks[-1:]
        elif word in _OPENERS and not running:
            self.blocks.append("done")
        elif word == "if":
            self.blocks.append(self.branch(rest))
        elif word in ("else", "elseif") and self.blocks:
            condition = rest if word == "elseif" else "true"
            self.blocks[-1] = self.branch(condition) if self.blocks[-1] == "waiting" else "done"
            if word == "else":
                self.follow(rest, line)
        elif running and word == "return":
            self.finished = True
        elif running and word not in _HARMLESS:
            self.apply(statement, line)
        self.started = True

    def branch(self, condition: str) -> str:
        value = evaluate(condition, self.variables)
        return "running" if value.size and value.all() else "waiting"

    def apply(self, statement: str, line: int) -> None:
        if statement == "define_constants":
            for columns in _COLUMN_NAMES.values():
                self.variables |= {name: np.array([[n]]) for name, n in columns.items()}
        elif names := re.fullmatch(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)(?:\(\))?", statement):
            targets = names[1].replace(",", " ").split()
            self.variables |= dict.fromkeys(targets, Unsupported(f"{names[2]} sets it"))
            numbers = _COLUMN_NAMES.get(names[2], {}).values()
            self.variables |= {t: np.array([[n]]) for t, n in zip(targets, numbers, strict=False)}
        elif assignment := _ASSIGNMENT.fullmatch(statement):
            name, index, expression = assignment.groups()
            if f"{name}." == self.prefix:
                if self.variables.keys() & self.tables() or expression.strip() != "struct()":
                    raise Unsupported("it does not set baseMVA, bus, gen and branch one by one")
                return
            try:
                self.variables[name] = self.assigned(name, index, expression)
            except Unsupported as reason:
                if name in self.tables() or _RUNS_CODE.search(expression):
                    raise
                self.variables[name] = Unsupported(f"on line {line}, {reason}")
            for field in [other for other in self.variables if other.startswith(f"{name}.")]:
                del self.variables[field]
        else:
            raise Unsupported("only assignments and if blocks are supported")

    def tables(self) -> set[str]:
        return {self.prefix + field for field in FIELDS}

    def assigned(self, name: str, index: str | None, expression: str) -> np.ndarray:
        if expression.lstrip().startswith("{"):
            raise Unsupported("it is a cell array")
        value = evaluate(expression, self.variables)
        if index is None:
            return value
        table = lookup(name, self.variables).astype(float)
        rows, columns = subscripts(index, table.shape, self.variables)
        if re.fullmatch(r"\s*\[\s*\]\s*", expression) and re.search(r",\s*:\s*\)\s*$", index):
            return np.delete(table, rows.ravel(), axis=0)
        places = (rows.size, columns.size)
        if value.size != 1:
            if value.shape != places and not (1 in places and value.shape == places[::-1]):
                raise Unsupported("its two sides differ in size")
            value = value.reshape(places)
        table[rows, columns] = value
        return table
