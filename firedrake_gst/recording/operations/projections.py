"""``project`` and ``Projector`` objects, with the options that Firedrake's own block drops."""
from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
from firedrake.adjoint_utils.blocks import ProjectBlock, SupermeshProjectBlock
from firedrake.projection import ProjectorBase, SupermeshProjector
from pyadjoint import stop_annotating

from ...tape import adapter
from ..recorder import Observed, recording_hook, run_as_block, symbols_and_meshes
from .conditions import present_values


def _project(original: Callable[..., fd.Function], *args: object, **options: Any) -> fd.Function:
    """Go round Firedrake's annotation, to the projector inside."""
    ProjectBlock.pop_kwargs(options)
    options.pop("ad_block_tag", None)
    return original.__wrapped__(*args, **options)  # type: ignore[attr-defined]


def _use_projector(original: Callable[[ProjectorBase], fd.Function], projector: ProjectorBase) -> fd.Function:
    source, target, action = projector.source, projector.target, partial(original, projector)
    if isinstance(projector, SupermeshProjector):
        with Observed([source], [target]):
            return run_as_block(partial(SupermeshProjectBlock, source, target.function_space(), target), target, action)
    bcs = adapter.flattened([projector.bcs or []])
    values, reads = present_values(bcs)
    with Observed(reads + symbols_and_meshes(projector.rhs_form), [target]) as note:
        note.boundary_values = values
        return run_as_block(partial(_block, projector, bcs), target, action)


def _block(projector: ProjectorBase, bcs: list[fd.DirichletBC]) -> ProjectBlock:
    is_exact = projector.use_slate_for_inverse
    block = ProjectBlock(projector.source, projector.target.function_space(), projector.target, bcs,
                         solver_parameters=None if is_exact else projector.solver_parameters,
                         form_compiler_parameters=projector.form_compiler_parameters)
    with stop_annotating():
        mass = projector.A.a
    # The projector's own forms are the same at every call, and on a trace space are over the facets.
    block.lhs, block.rhs = mass.operands[0].form if is_exact else mass, projector.rhs_form
    return block


PARAMETERS = "v V bcs solver_parameters form_compiler_parameters use_slate_for_inverse quadrature_degree name ad_block_tag"
HOOKS = [
    recording_hook("firedrake.projection:project", PARAMETERS, _project),
    recording_hook("firedrake.function:Function.project", "self b args kwargs", _project),
    recording_hook("firedrake.projection:ProjectorBase.project", "self", _use_projector),
]
