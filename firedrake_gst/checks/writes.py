"""Writes that `record` saw, but that are no operation that it knows."""
from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import GSTError
from ..steps.step import Step
from ..steps.trajectory import Trajectory
from ..support.parallel import Array, anywhere, generator
from ..support.spaces import name_of
from ..tape.ends import End
from ..tape.records import Node, Overwrite, layout_of
from ..tape.window import Window


def refuse_overwritten_perturbations(trajectory: Trajectory, steps: Sequence[Step]) -> None:
    """A write does harm if a perturbation reaches what it overwrites, and the output depends on what it writes.

    Both are found by sweeping as if the writes had not happened, or else each write would hide the others.
    """
    window = trajectory.window
    writes = [step.record for step in steps if isinstance(step.record, Overwrite) and not step.record.is_held]
    if not writes:
        return
    reached = _reached(window, steps, writes)
    felt = _felt(window, steps, reached) if reached else []
    if felt:
        name, first = name_of(felt[0].output.owner), felt[0]
        raise GSTError(
            f"{name} depends on the input, and was changed off the tape {first.write}: through its array, in a par_loop, "
            "or under stop_annotating. The derivative of that change is unknown. Make it with assign, interpolate, "
            "project or bc.apply, with annotation on. If it is no part of the model, make it to a copy.")


def _reached(window: Window, steps: Sequence[Step], writes: list[Overwrite]) -> list[Overwrite]:
    tangents, found = _noise(window, window.inputs), []
    last_use = {node: step for step in steps for node in step.record.dependencies()}
    candidates = set(writes)
    for step in steps:
        record = step.record
        if isinstance(record, Overwrite) and record in candidates and record.base in tangents:
            result: Array | None = tangents[record.base]
            found += [record]*anywhere(window.comm, np.any(tangents[record.base][:, record.places]))
        else:
            result = step.tangent(tangents)
        if result is not None:
            tangents[record.output] = tangents.get(record.output, 0) + result
        for node in record.dependencies():
            if last_use[node] is step:
                tangents.pop(node, None)
    return found


def _felt(window: Window, steps: Sequence[Step], writes: list[Overwrite]) -> list[Overwrite]:
    adjoints, found = _noise(window, window.outputs), []
    candidates = set(writes)
    for step in reversed(steps):
        record = step.record
        if (weights := adjoints.pop(record.output, None)) is None:
            continue
        if isinstance(record, Overwrite) and record in candidates and record.base is not None:
            parts = [(record.base, weights)]
            found += [record]*anywhere(window.comm, np.any(weights[:, record.places]))
        else:
            parts = step.adjoint(weights)
        for node, part in parts:
            adjoints[node] = adjoints.get(node, 0) + part
    return found[::-1]


def _noise(window: Window, ends: Sequence[End]) -> dict[Node, Array]:
    random, values = generator(window.comm), {end.node: np.zeros((1, layout_of(end.node).size)) for end in ends}
    for end in ends:
        values[end.node][0, end.indices] = random.standard_normal(layout_of(end.node).size)[end.indices]
    return values
