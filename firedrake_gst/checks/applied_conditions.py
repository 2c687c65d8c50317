"""After ``continue_annotation()`` alone, ``bc.apply`` leaves no block, and no trace in values that already met it."""
from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import GSTError, warn
from ..steps.step import Step
from ..steps.trajectory import Trajectory
from ..support.forms import symbols
from ..support.parallel import Array, anywhere, generator
from ..support.spaces import name_of, owned_values, piece_indices, plain_space, relative_differences, set_owned_values
from ..tape import adapter
from ..tape.dirichlet import fixed_unknowns
from ..tape.ends import Ends
from ..tape.records import Node, layout_of
from .audit import USE_RECORD, refuse

ON_BOUNDARY = 1e-8  # the share of a field's perturbation that counts as reaching a boundary


@dataclass
class DoubtfulInput:
    """Unknowns of the input that may have been overwritten before the first step read them. `ic_bcs` may exclude them."""

    comm: MPI.Comm
    mask: Array
    name: str
    is_once: bool  # and so most likely how the input was filled in
    has_warned: bool = False

    def check_perturbation(self, block: Array) -> None:
        if self.has_warned or not anywhere(self.comm, np.any(block[:, self.mask])):
            return
        message = (f"bc.apply was called on {self.name} during the run, which the tape does not record, so it is unknown "
                   "whether a perturbation on that boundary enters the first step.")
        remedy = f"{USE_RECORD} Or exclude that boundary with ic_bcs."
        if not self.is_once:
            raise GSTError(f"{message} {remedy}")
        self.has_warned = True
        warn(self.comm, f"{message} This result takes it that it does. {remedy}")


def audit_applied_conditions(trajectory: Trajectory, steps: list[Step], source: Ends) -> DoubtfulInput | None:
    window, inputs = trajectory.window, {id(node.owner): node for node in source.nodes}
    nodes = *(end.node for end in source.ends), *(step.record.output for step in steps)
    masks: dict[int, Array] = {}
    repeated = set()
    for key, owner in {id(node.owner): node.owner for node in nodes}.items():
        applied = adapter.conditions_applied_to(owner) if isinstance(owner, fd.Function) else []
        if len(applied) > (key in inputs)*len(set(applied)):
            repeated.add(key)
        # Once each, on an input that was filled in on the tape, is part of that.
        if key in repeated or (applied and inputs[key].producer is None):
            masks[key] = _mask(owner, list(dict.fromkeys(applied)))
    if not masks:
        return None
    doubtful = {node: masks[id(node.owner)] for node in dict.fromkeys(end.node for end in source.ends)
                if id(node.owner) in masks and _meets_conditions(trajectory, node)}
    mask = source.collect({node: 1.0*places for node, places in doubtful.items()}) > 0
    tangents = source.spread(generator(window.comm).standard_normal((1, source.side.size))*~mask)
    for step in steps if repeated else ():
        node = step.record.output
        if (result := step.tangent(tangents)) is None:
            continue
        tangents[node] = result
        if id(node.owner) in repeated and np.any(relative_differences(
                window.comm, layout_of(node).fields, result[0], result[0]*~masks[id(node.owner)]) > ON_BOUNDARY):
            refuse(trajectory, step.record, f"bc.apply was called on {name_of(node.owner)}, which the tape does not "
                   f"record, and perturbations reach that boundary. {USE_RECORD}")
    if not doubtful:
        return None
    is_once = repeated.isdisjoint(id(node.owner) for node in doubtful)
    return DoubtfulInput(window.comm, mask, name_of(next(iter(doubtful)).owner), is_once)


def _mask(owner: fd.Function, applied: list[tuple[tuple[int, ...], fd.DirichletBC]]) -> Array:
    space = plain_space(owner.function_space())
    mask = np.zeros(len(owned_values(owner)), bool)
    for path, bc in applied:
        piece = space
        for index in path:
            piece = piece.sub(index)
        mask[piece_indices(space, path)] |= fixed_unknowns(piece, [bc])
    return mask


def _meets_conditions(trajectory: Trajectory, node: Node) -> bool:
    """An input that does not cannot have had them applied before it was read. Values that change are not known."""
    values, space = trajectory[node], layout_of(node).space
    for path, bc in dict.fromkeys(adapter.conditions_applied_to(node.owner)):
        if path or symbols(adapter.boundary_value(bc)):
            return True
        function = set_owned_values(fd.Function(space), values)
        bc.apply(function)
        if not anywhere(trajectory.window.comm, np.any(owned_values(function) != values)):
            return True
    return False
