"""``VectorSpaceBasis.orthogonalize``, as a block that runs its own tangent and adjoint."""
from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
from pyadjoint import Block, annotate_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ...errors import GSTError
from ...support.spaces import Field
from ...tape.notes import note_of
from ..hooks import Hook, inside
from ..recorder import Observed, run_as_block
from ..writes import report_write


class OrthogonalizeBlock(Block):
    """Its dependencies are the field, and then the vectors of the basis."""

    def __init__(self, field: Field, basis: fd.VectorSpaceBasis):
        super().__init__()
        self._has_constant = basis._constant
        for symbol in (field, *basis._vecs):
            self.add_dependency(symbol)

    def recompute_component(self, inputs: list[Field], *_: object) -> Field:
        return self._projected(inputs[0], inputs[1:])

    def evaluate_tlm_component(self, inputs: list[Field], tlm_inputs: list[Field | None], *_: object) -> Field:
        if any(direction is not None for direction in tlm_inputs[1:]):
            raise self._moving_basis()
        return self._projected(tlm_inputs[0], inputs[1:])

    def evaluate_adj_component(self, inputs: list[Field], adj_inputs: list[Field], variable: BlockVariable, index: int,
                               prepared: Any = None) -> Field | None:
        if index and variable.is_control_dependent:
            raise self._moving_basis()
        return None if index else self._projected(adj_inputs[0], inputs[1:], is_transposed=True)

    def _projected(self, field: Field, vectors: Sequence[Field], is_transposed: bool = False) -> Field:
        """PETSc removes the constant first. The order matters for vectors that are not orthogonal to it."""
        with inside, stop_annotating():
            result = field.copy(deepcopy=True)
            parts = [fd.VectorSpaceBasis(constant=True, comm=field.comm)]*bool(self._has_constant)
            parts += [fd.VectorSpaceBasis(vectors)] if vectors else []
            for part in reversed(parts) if is_transposed else parts:
                part.orthogonalize(result)
                part.nullspace().destroy()
        return result

    def _moving_basis(self) -> GSTError:
        place = f" at {note.line}" if (note := note_of(self)) else ""
        return GSTError(f"The basis of orthogonalize{place} depends on the input. Subtract the projection with assemble "
                        "and assign.")


def _orthogonalize(original: Callable[..., None], basis: fd.VectorSpaceBasis, b: Field) -> None:
    if not annotate_tape():
        report_write(b)  # PETSc skips a shift by zero, which leaves no trace on the vector
        return original(basis, b)
    with Observed([b, *basis._vecs], [b]):
        return run_as_block(partial(OrthogonalizeBlock, b, basis), b, partial(original, basis, b))


def _orthonormalize(original: Callable[..., None], basis: fd.VectorSpaceBasis) -> None:
    """It writes through vectors that it took for reading."""
    for vector in basis._vecs:
        report_write(vector)
    original(basis)


HOOKS = [Hook("firedrake.nullspace:VectorSpaceBasis.orthogonalize", "self b", _orthogonalize),
         Hook("firedrake.nullspace:VectorSpaceBasis.orthonormalize", "self", _orthonormalize)]
