"""``assemble``, assembler objects and interpolators."""
from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import AssembleBlock
from firedrake.assemble import AbstractFormAssembler, BaseFormAssembler
from firedrake.interpolation import Interpolator
from pyadjoint import AdjFloat, stop_annotating

from ...support.spaces import FIELDS, Field
from ...tape import adapter
from ...tape.notes import RecordBlock
from ...tape.records import Unsupported
from ..recorder import Observed, RepeatableBlock, add_block, recording_hook, symbols_and_meshes
from .conditions import applied, present_values
from .matrices import freeze, holds_matrix, symbols_behind
from .products import NO_PRODUCT, with_forms_for_matrices

NO_DIAGONAL = "the diagonal of a matrix depends on the input. Assemble it as a linear form, with a lumped quadrature rule."


def _assemble(original: Callable[..., Any], form: ufl.BaseForm, *args: object, **options: Any) -> Any:
    if isinstance(form, ufl.core.expr.Expr) and not isinstance(form, ufl.BaseForm):
        options.pop("ad_block_tag", None)  # a pointwise expression: go round the annotation, to the assignment inside
        return original.__wrapped__(BaseFormAssembler.preprocess_base_form(form),  # type: ignore[attr-defined]
                                    *args, **options)
    action = partial(original, form, *args, **options)
    if not isinstance(form, ufl.BaseForm) and not hasattr(form, "arguments"):
        return action()  # for Firedrake to say what is wrong
    return _recorded(form, action, options, is_taped=True)


def _use_assembler(original: Callable[..., Any], assembler: AbstractFormAssembler, tensor: Field | None = None,
                   current_state: fd.Function | None = None) -> Any:
    options = {"tensor": tensor, "current_state": current_state, "bcs": assembler._bcs,
               "form_compiler_parameters": assembler._form_compiler_params,
               **{name: getattr(assembler, f"_{name}") for name in ("needs_zeroing", "zero_bc_nodes", "diagonal", "weight")
                  if hasattr(assembler, f"_{name}")}}
    if hasattr(assembler, "weight"):  # as that of a matrix calls it
        options["weight"] = assembler.weight
    return _recorded(assembler._form, partial(original, assembler, tensor, current_state), options)


def _use_interpolator(original: Callable[..., Any], interpolator: Interpolator, tensor: Field | None = None, *args: object,
                      **kwargs: object) -> Any:
    form = interpolator.ufl_interpolate
    bcs = (args[0] if args else kwargs.get("bcs")) if len(form.arguments()) == 2 else None
    return _recorded(form, partial(original, interpolator, tensor, *args, **kwargs), {"tensor": tensor, "bcs": bcs})


def _recorded(form: ufl.BaseForm, action: Callable[[], Any], options: dict[str, Any], is_taped: bool = False) -> Any:
    """`is_taped` says that the action adds Firedrake's own block, which serves for a plain assembly."""
    tensor, is_diagonal = options.get("tensor"), options.get("diagonal")
    if len(form.arguments()) == 2 and not is_diagonal:
        return freeze(form, options, action)
    bcs = adapter.flattened([options.get("bcs") or []]) if form.arguments() else []
    values, reads = present_values(bcs)
    described = with_forms_for_matrices(form)
    if tensor is not None and not options.get("needs_zeroing", True):
        described = described + tensor
    reads += [state] if (state := options.get("current_state")) is not None else []
    targets = [tensor] if isinstance(tensor, FIELDS) else []
    reads += symbols_behind(described) if holds_matrix(described) else symbols_and_meshes(described)
    with Observed(reads, targets) as note:
        note.compiler_parameters = dict(options.get("form_compiler_parameters") or {})
        if is_taped and described is form and not is_diagonal and not holds_matrix(form):
            result = action()
        else:
            result = _with_own_block(described, action, bool(is_diagonal))
        targets[:] = [result] if isinstance(result, FIELDS) else []
        if options.get("zero_bc_nodes", True):
            note.bcs = bcs
        else:
            for record in (applied(bc, result, value, state) for bc, value in zip(bcs, values)):
                add_block(RecordBlock(record), record.target)
    return result


def _with_own_block(form: ufl.BaseForm, action: Callable[[], Any], is_diagonal: bool) -> Field | AdjFloat:
    block = None if is_diagonal or holds_matrix(form) else AssembleBlock(form)
    with stop_annotating():
        result = action()
    result = result if isinstance(result, FIELDS) else AdjFloat(result)
    reason = NO_DIAGONAL if is_diagonal else NO_PRODUCT
    add_block(block or RepeatableBlock(Unsupported(target=result, reads=symbols_behind(form), reason=reason), action),
              result)
    return result


HOOKS = [
    recording_hook("firedrake.assemble:assemble", "expr args kwargs", _assemble),
    *(recording_hook(f"firedrake.assemble:{kind}.assemble", "self tensor current_state", _use_assembler)
      for kind in ("ParloopFormAssembler", "BaseFormAssembler")),
    recording_hook("firedrake.interpolation:Interpolator.assemble", "self tensor bcs mat_type sub_mat_type",
                   _use_interpolator),
]
