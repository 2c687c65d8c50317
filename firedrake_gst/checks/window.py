"""Windows that have no propagator, or hold something that cannot be differentiated."""
from __future__ import annotations

from itertools import combinations

import firedrake as fd
import numpy as np

from ..errors import GSTError
from ..support.spaces import is_restricted
from ..tape import adapter
from ..tape.ends import End
from ..tape.records import Foreign, Record, Solve, Unsupported
from ..tape.storage import overlap
from ..tape.window import Window


def check_window(window: Window) -> None:
    _refuse_lost_solves(window)
    _refuse_bad_ends(window)
    _refuse_moving_meshes(window)
    for record in window.records:
        if reason := _obstacle(window, record):
            raise GSTError(f"In {window.label(record)}: {reason} See 'Supported models' in the manual.")


def _refuse_bad_ends(window: Window) -> None:
    for first, second in combinations(window.inputs, 2):
        if first.node is second.node and overlap(first.path, second.path):
            raise GSTError(f"ic lists the same values twice, as {first.name} and {second.name}. List each once.")
    read = {node for record in window.records for node in record.dependencies()}
    for end in window.inputs:
        if end.node not in read and any(end.node is other.node and overlap(end.path, other.path)
                                        for other in window.outputs):
            raise GSTError(
                f"The input and the output are the same value of {end.name}, so nothing happens between them. "
                "A Control or snapshot made after the run pins the final value: make it before the time loop, "
                "or pass the Function or its name as ic. Check also that the loop ran with annotation on.")
    for end in window.outputs:
        if all(other.node.owner is end.node.owner and other.node.position > end.node.position for other in window.inputs):
            raise GSTError(f"The output is an earlier value of {end.name} than the input, so it does not depend on it. "
                           "Check that ic and final are not swapped, and that no horizon lies before ic.")
    if not any(end.node in window.active for end in window.outputs):
        raise GSTError(
            f"The output {_names(window.outputs)} does not depend on the input {_names(window.inputs)} anywhere on the "
            "tape. Likely causes: ic and final are swapped; ic is only a Newton initial guess; it was pinned "
            "before it was filled in, or after the run; or a copy through .dat.data or under stop_annotating "
            "broke the chain (use assign).")


def _refuse_lost_solves(window: Window) -> None:
    ends = {end.node for end in window.outputs}
    read = {id(node.owner) for record in window.graph.records for node in record.data()}
    for record in window.graph.records:
        if (isinstance(record, Solve) and record.output in window.active and id(record.target) not in read
                and is_restricted(record.target.function_space())
                and ends.isdisjoint(window.graph.history(record.target))):
            raise GSTError(
                f"In {window.label(record)}: a solver with restrict=True copies its solution to your Function off "
                "the tape, and that Function could not be identified. Record the model under record().")


def _refuse_moving_meshes(window: Window) -> None:
    used = {variable for record in window.records if record.block is not None
            for variable in record.block.get_dependencies() if isinstance(variable.output, fd.MeshGeometry)}
    meshes = [variable.output for variable in used] + [end.space.mesh() for end in window.outputs]
    for record in window.graph.records:
        if isinstance(record, Unsupported) and any(record.target is mesh for mesh in meshes) and (
                record.position > window.start or record.output in window.active):
            raise GSTError(
                f"The mesh moves during the run or depends on the input (block {record.position} of the tape), "
                "which is not supported. Write the model on a fixed reference mesh.")


def _obstacle(window: Window, record: Record) -> str | None:
    if isinstance(record, Unsupported):
        return record.reason
    if isinstance(record, Foreign) and not adapter.is_differentiable(record.block):
        return "this block has no tangent or no adjoint. Give it evaluate_tlm_component and evaluate_adj_component."
    if (isinstance(record, Solve) and record.conditions and record.equation.is_linear
            and not record.equation.applies_bcs_first and record.guess in window.active):
        return ("with pre_apply_bcs=False, Firedrake adds the solution of a linear problem to its guess, and this guess "
                "depends on the input. Drop that option, or zero the unknown before each solve.")
    for node in (record.output, *record.dependencies()):
        if node in window.active and (node.layout is None or isinstance(node.owner, np.ndarray)):
            return (f"the perturbation passes through a {type(node.owner).__name__}. Only Functions, Cofunctions "
                    "and numbers can carry it.")
    return None


def _names(ends: list[End]) -> str:
    return ", ".join(end.name for end in ends)
