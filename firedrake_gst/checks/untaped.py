"""The audit's search for links in the model that the tape lacks, although all its values are consistent."""
from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level

from ..steps.step import Step
from ..steps.trajectory import Trajectory
from ..support.forms import literals
from ..support.parallel import Array, anywhere, generator, length
from ..support.spaces import FIELDS, Layout, owned_values, set_owned_values
from ..tape import adapter
from ..tape.dirichlet import fixed_unknowns
from ..tape.ends import Ends
from ..tape.records import Combination, Interpolation, Node, Record, Solve, layout_of
from ..templates.state import digest_of
from .audit import refuse


def audit_untaped(trajectory: Trajectory) -> None:
    _audit_redeclared(trajectory)
    _audit_changed_conditions(trajectory)
    _audit_copies(trajectory)
    _audit_numbers(trajectory)
    _audit_outputs(trajectory)


def _audit_redeclared(trajectory: Trajectory) -> None:
    window = trajectory.window
    for record in window.upstream:
        for node in record.data():
            if node not in window.active and node.replaces in window.active and length(window.comm, trajectory[node]):
                refuse(trajectory, record, f"{node.owner.name()!r} depended on the input and was then changed under "
                       "stop_annotating, which hides that from the tape. Make the change with annotation on.")


def _audit_changed_conditions(trajectory: Trajectory) -> None:
    window, graph = trajectory.window, trajectory.window.graph
    for record in window.upstream:
        for symbol in record.unsettled if isinstance(record, Solve) else ():
            if graph.knows(symbol) and not window.active.isdisjoint(graph.history(symbol)):
                refuse(trajectory, record, "a DirichletBC was given another value (by set_value, homogenize or "
                       "function_arg), which the tape does not record, and one of its values depends on the input. Make "
                       "a new DirichletBC, or keep one Function as its value and assign to that.")


def _audit_copies(trajectory: Trajectory) -> None:
    """A copy made through the arrays looks like new data. Its original gives it away, as the model never uses that."""
    window = trajectory.window
    first_readers = {node: record for record in reversed(window.graph.records) for node in record.data()}
    needed = {node for record in window.upstream for node in record.data()}
    sources = [node for node in first_readers if node in needed and node.producer is None and node not in window.active
               and isinstance(node.owner, FIELDS)]
    initial = {trajectory.digest(end.node) for end in window.inputs}
    levels_apart = cache(_levels_apart)  # asked for every pair of values, of which there are few kinds
    for original in (record.output for record in window.graph.records):
        if original in needed or original not in window.active or not isinstance(original.owner, FIELDS):
            continue
        later = [node for node in sources if first_readers[node].position > original.position
                 and (node.layout is original.layout or (levels_apart(original.layout, node.layout) and all(
                     isinstance(end.owner, fd.Function) for end in (original, node))))]
        values = trajectory.shown(original) if later else None
        if values is None:
            continue
        digest = digest_of(window.comm, values)
        # Zeros and the initial state are often data too. But nobody assembles a Cofunction just to leave it unread.
        is_common = not length(window.comm, values) or digest in initial
        if is_common and (original in first_readers or not isinstance(original.owner, fd.Cofunction)):
            continue
        for node in later:
            copied = digest if node.layout is original.layout else digest_of(
                window.comm, _transferred(values, layout_of(original), layout_of(node)))
            if trajectory.digest(node) == copied:
                refuse(trajectory, first_readers[node], f"{node.owner.name()!r} is a copy of a value that depends on "
                       "the input, but was made off the tape (through .dat.data, prolong, inject, or riesz_representation "
                       "with 'l2'). Use assign or interpolate; for a lumped mass, solve with a lumped mass form.")


def _levels_apart(first: Layout, second: Layout) -> int:
    """How much finer the second is, for spaces of one element in one mesh hierarchy. Otherwise zero."""
    (hierarchy, level), (other, other_level) = (get_level(layout.space.mesh()) for layout in (first, second))
    are_alike = first.space.ufl_element() == second.space.ufl_element()
    return other_level - level if are_alike and hierarchy is not None and hierarchy is other else 0


def _transferred(values: Array, original: Layout, copy: Layout) -> Array:
    source, target = fd.Function(original.space), fd.Function(copy.space)
    transfer = fd.prolong if _levels_apart(original, copy) > 0 else fd.inject
    with suppress(NotImplementedError):  # then the model cannot have done it either
        transfer(set_owned_values(source, values), target)
    return owned_values(target)


def _audit_numbers(trajectory: Trajectory) -> None:
    """A number from `assemble` loses its history once it is a plain float, or is written into a form."""
    window = trajectory.window
    made: dict[float, int] = {}
    for record in window.graph.records:
        number = record.output.owner
        # Only zero, or a number with many digits, can be recognised.
        if record.output in window.active and isinstance(number, float) and (
                float(f"{number:.9g}") != number or not number):
            made.setdefault(abs(float(number)), record.position)
    seen: dict[int, set[float]] = {}
    for record in window.upstream if made else ():
        values = {abs(float(node.owner)) for node in record.data() if node.producer is None
                  and (isinstance(node.owner, float) or (isinstance(node.owner, fd.Constant) and node.is_last
                                                         and not node.owner.ufl_shape))}
        for expression in _expressions(record):
            if id(expression) not in seen:
                seen[id(expression)] = literals(expression)
            values |= seen[id(expression)]
        values.discard(0.0)
        is_copied_to_itself = isinstance(record, (Combination, Interpolation)) and record.expression is record.target
        if is_copied_to_itself and record.output in window.active:
            values.add(0.0)  # all that UFL leaves of u - 0.0
        if found := [value for value in values if made.get(value, np.inf) < record.position]:
            refuse(trajectory, record, f"the number {found[0]:.6g} was computed from the state, and came back as a "
                   "plain float, which hides that from the tape. Assign it, without float(), to a Function on a Real "
                   "space and use that.")


def _expressions(record: Record) -> list[Any]:
    found = [record.equation.lhs, record.equation.rhs] if isinstance(record, Solve) else [
        getattr(record, name, None) for name in ("form", "expression")]
    return [expression for expression in found if expression is not None]


def _audit_outputs(trajectory: Trajectory) -> None:
    """No later equation shows an edit to the output. One that is left unchanged in part was edited, not reused."""
    comm = trajectory.window.comm
    for end in trajectory.window.outputs:
        record, shown = end.node.producer, trajectory.held_outside(end.node)
        if record is None or shown is None or end.node in trajectory.recorded:
            continue
        taped, shown = trajectory[end.node][end.indices], shown[end.indices]
        if length(comm, taped - shown) > 1e-3*length(comm, taped) and anywhere(
                comm, np.any((taped == shown) & (taped != 0))):
            refuse(trajectory, record, f"some entries of {end.name} were changed off the tape after this (by "
                   "bc.apply, assign with a subset, or through .dat.data). If that is not part of the model, pass "
                   "final=snapshot(f), taken before the change.")


def audit_applied_conditions(trajectory: Trajectory, steps: list[Step], source: Ends) -> None:
    """``bc.apply`` leaves no block, and no trace in the values either if they already met the condition."""
    window = trajectory.window
    masks: dict[Node, Array] = {}
    for step in steps:
        node = step.record.output
        bcs = adapter.conditions_applied_to(node.owner) if isinstance(node.owner, fd.Function) else []
        is_input = any(end.node.owner is node.owner for end in window.inputs)
        if len(bcs) > is_input*len(set(bcs)):  # once each, on the input, is just how it was filled in
            masks[node] = trajectory.context.shared(
                (id(node.owner), "applied"), lambda node=node, bcs=bcs: fixed_unknowns(
                    node.owner.function_space(), list(dict.fromkeys(bcs))))
    tangents = source.spread(generator(window.comm).standard_normal((1, source.side.size))) if masks else {}
    for step in steps if masks else ():
        node = step.record.output
        if (result := step.tangent(tangents)) is not None:
            tangents[node] = result
            if node in masks and length(window.comm, result[0, masks[node]]) > 1e-8*length(window.comm, result):
                refuse(trajectory, step.record, f"bc.apply was called on {node.owner.name()!r}, which the tape does "
                       "not record, and perturbations reach that boundary. Give the condition to the solve or to "
                       "project instead.")
