"""The options that the user's script gives to ``project``. Without `record`, its text is the only place that has them."""
from __future__ import annotations

import ast
import linecache
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from types import CodeType, FunctionType, MethodType, ModuleType

from .lines import script_name
from .variables import filled_cells

Names = Mapping[str, object]


def projection_options() -> dict[str, Names]:
    """By the line of each such call, where they are a dict that is written out or has a name."""
    found = {}
    for code, names in _code_in_reach():
        nodes = _nodes(code)
        assigned = {ast.unparse(node.targets[0]): node.value for node in nodes if isinstance(node, ast.Assign)}
        for call in nodes:
            is_projection = isinstance(call, ast.Call) and ast.unparse(call.func).rpartition(".")[2] == "project"
            for keyword in getattr(call, "keywords", ()) if is_projection else ():
                if keyword.arg == "solver_parameters" and (options := _dict(keyword.value, names, assigned)):
                    found[f"line {keyword.lineno} of {script_name(code.co_filename, '')}"] = options
    return found


def _code_in_reach() -> Iterator[tuple[CodeType, Names]]:
    """The user's running code, and the functions that it names, and so on. Each comes with its variables."""
    pending = [(frame.f_code, {**frame.f_globals, **frame.f_locals}) for frame, _ in traceback.walk_stack(sys._getframe())]
    seen: set[int] = set()
    for code, names in pending:
        if not script_name(code.co_filename, str(names.get("__name__"))):
            continue
        yield code, names
        values = [names.get(name) for name in (*code.co_names, *code.co_varnames, *code.co_cellvars, *code.co_freevars)]
        owners = [vars(value if isinstance(value, (ModuleType, type)) else type(value)) for value in values]
        for value in (*values, *(owner.get(name) for owner in owners for name in code.co_names)):
            function = value.__func__ if type(value) is MethodType else value
            if type(function) is FunctionType and id(function) not in seen:
                seen.add(id(function))
                enclosed = {name: cell.cell_contents for name, cell in filled_cells(function)}
                pending.append((function.__code__, function.__globals__ | enclosed))


def _nodes(code: CodeType) -> list[ast.AST]:
    lines = _lines(code)
    return [node for node in _parsed("".join(linecache.getlines(code.co_filename))) if getattr(node, "lineno", -1) in lines]


@lru_cache(8)
def _parsed(text: str) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse(text)))
    except SyntaxError:  # the file was edited since
        return []


def _lines(code: CodeType) -> set[int | None]:
    """With those of a function's inner functions. A module's functions count only where they are named."""
    inner = [] if code.co_name == "<module>" else [item for item in code.co_consts if isinstance(item, CodeType)]
    return {line for _, _, line in code.co_lines()}.union(*map(_lines, inner))


def _dict(node: ast.expr, names: Names, assigned: Mapping[str, ast.expr]) -> Names | None:
    value = names.get(name := ast.unparse(node))
    with suppress(ValueError, TypeError):
        value = value or ast.literal_eval(assigned.get(name, node))
    return value if isinstance(value, dict) else None
