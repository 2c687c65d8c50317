"""Guesses at links that the tape lacks, although all its values are consistent.

`record` sees every write, which leaves only the guesses at where new data came from. A second run makes those needless too.
"""
from __future__ import annotations

from contextlib import suppress
from functools import cache

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level

from ..steps.trajectory import Trajectory
from ..support.forms import literals
from ..support.parallel import Array, anywhere, length
from ..support.spaces import FIELDS, Layout, owned_values, relative_differences, set_owned_values
from ..tape.records import Combination, Interpolation, Overwrite, Record, Solve, expressions_of, layout_of
from ..templates.state import digest_of
from .audit import USE_RECORD, refuse
from .literals import refuse_literals

EDITED = 1e-3  # the relative change of a field that no solver tolerance explains


def audit_untaped(trajectory: Trajectory) -> None:
    """After ``continue_annotation()`` alone."""
    _audit_redeclared(trajectory)
    _audit_changed_conditions(trajectory)
    _audit_outputs(trajectory)


def audit_new_data(trajectory: Trajectory) -> None:
    _audit_copies(trajectory)
    refuse_literals(trajectory)
    _audit_numbers(trajectory)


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
                       "function_arg), which the tape does not record, and one of its values depends on the input. "
                       f"{USE_RECORD}")


def _audit_copies(trajectory: Trajectory) -> None:
    """A copy made through the arrays looks like new data. Its original gives it away, as the model never uses that."""
    window = trajectory.window
    first_readers = {node: record for record in reversed(window.graph.records) for node in record.data()}
    needed = {node for record in window.upstream for node in record.data()}
    sources = [node for node in first_readers if node in needed and isinstance(node.owner, FIELDS)
               and (node.producer is None or isinstance(node.producer, Overwrite)) and node not in window.active]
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
                       "with 'l2'). Copy with assign or interpolate; record() records the others.")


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
                float(f"{number:.9g}") != number or not number) and not _is_a_bound(record):
            made.setdefault(abs(float(number)), record.position)
    seen: dict[int, set[float]] = {}
    for record in window.upstream if made else ():
        values = {abs(float(node.owner)) for node in record.data() if node.producer is None
                  and (isinstance(node.owner, float) or (isinstance(node.owner, fd.Constant) and node.is_last
                                                         and not node.owner.ufl_shape))}
        for expression in expressions_of(record):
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


def _is_a_bound(record: Record) -> bool:
    """Whether the result is a plain number that went in, as that of a clip can be."""
    return any(node.producer is None and isinstance(node.owner, float) and node.owner == record.output.owner
               for node in record.inputs)


def _audit_outputs(trajectory: Trajectory) -> None:
    """No later equation shows an edit to the output. One that is left unchanged in part was edited, not reused."""
    comm = trajectory.window.comm
    for end in trajectory.window.outputs:
        record, shown = end.node.producer, trajectory.held_outside(end.node)
        if record is None or shown is None or end.node in trajectory.recorded:
            continue
        taped, edited = trajectory[end.node], trajectory[end.node].copy()
        edited[end.indices] = shown[end.indices]
        if np.any(relative_differences(comm, layout_of(end.node).fields, taped, edited) > EDITED) and anywhere(
                comm, np.any(((taped == shown) & (taped != 0))[end.indices])):
            refuse(trajectory, record, f"some entries of {end.name} were changed off the tape after this (by "
                   "bc.apply, assign with a subset, or through .dat.data). If that is not part of the model, pass "
                   f"final=snapshot(f), taken before the change. Otherwise: {USE_RECORD}")
