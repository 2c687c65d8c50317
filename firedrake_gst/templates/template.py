"""Forms and expressions over private placeholders, so that one set of assemblers serves every step that uses them."""
from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import AbstractFormAssembler, get_assembler
from firedrake.petsc import PETSc
from tsfc.ufl_utils import hash_expr
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.domain import extract_domains

from ..support.forms import is_empty, number_derivative, symbols
from ..support.parallel import Array
from ..support.spaces import is_real, is_restricted, owned_values, plain_space
from ..support.vectors import Vectors
from ..tape.records import Node, Symbol, layout_of
from .quadrature import with_fixed_rules
from .state import State

T = TypeVar("T")
Expression: TypeAlias = ufl.BaseForm | ufl.core.expr.Expr


class Template:
    """A form, or an expression to interpolate, whose coefficients are placeholders."""

    def __init__(self, form: Expression, parameters: dict[str, object], library: Templates):
        self.parameters, self._library = parameters, library
        originals = symbols(form)
        self.placeholders = [_placeholder(symbol) for symbol in originals]
        renaming = dict(zip(originals, self.placeholders))
        for argument in _arguments(form):
            space = argument.function_space()
            if is_restricted(space) or space.component is not None:  # as the placeholders are in plain spaces
                renaming[argument] = fd.Argument(plain_space(space), argument.number())
        self.form = ufl.replace(form, renaming)
        self.loaded: list[bytes | None] = [None]*len(originals)  # the digest of what each placeholder holds
        self.cache: dict[Hashable, Any] = {}  # for assemblers and solvers that others build on this form
        self.destructors: list[Callable[[], object]] = []  # collective
        self._derivatives: dict[tuple[int, bool, int], Pattern | None] = {}
        self._vectors: Vectors | None = None

    def derivative(self, index: int, as_matrix: bool, entry: int = 0) -> Pattern | None:
        """With respect to a placeholder; None is zero. For numbers it is that for one `entry`, unless `as_matrix`."""
        if (index, as_matrix, entry) not in self._derivatives:
            slope = _derivative(self._differentiable, self.placeholders[index], as_matrix, entry)
            self._derivatives[index, as_matrix, entry] = None if is_empty(slope) else self._library.pattern(
                [slope], self.placeholders, self.parameters)
        return self._derivatives[index, as_matrix, entry]

    def shared(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self.cache:
            self.cache[key] = build()
        return self.cache[key]

    def assembled(self) -> Array:
        """The value of a form with at most one argument."""
        assembler, tensor = self._assembler
        if tensor is None:
            return np.array([float(assembler.assemble())])
        if self.has_operators:
            return owned_values(assembler.assemble(tensor=tensor)).copy()
        tensor.dat.zero()
        assembler.execute_parloops(tensor)  # without the check of the tensor, which costs as much as a small assembly
        return owned_values(tensor).copy()

    @cached_property
    def has_operators(self) -> bool:
        """Whether it holds an ``interpolate`` or an external operator, which Firedrake assembles as matrix products."""
        return not isinstance(self.form, ufl.Form) or bool(self.form.base_form_operators())

    @cached_property
    def has_matrix(self) -> bool:
        """An external operator may have only actions. This assembles, so the placeholders must hold a state."""
        try:
            return not self.has_operators or self.matrix_assembler()() is not None
        except NotImplementedError:
            return False

    def matrix_assembler(self, bcs: Sequence[fd.DirichletBC] = (), mat_type: str = "aij") -> Callable[[], PETSc.Mat]:
        """For a bilinear form. Each call may overwrite the PETSc matrix of the call before."""
        assembler = get_assembler(self.form, bcs=bcs, form_compiler_parameters=self.parameters, mat_type=mat_type)
        tensor = None if self.has_operators else assembler.allocate()
        if tensor is not None:
            self.destructors.append(tensor.petscmat.destroy)
        return lambda: assembler.assemble(tensor=tensor).petscmat

    def vectors(self, matrix: PETSc.Mat) -> Vectors:
        """Work vectors that all matrices of this form share."""
        self._vectors = self._vectors or Vectors(*matrix.createVecs())
        return self._vectors

    @cached_property
    def _differentiable(self) -> Expression:
        return self.form if "quadrature_degree" in self.parameters else with_fixed_rules(self.form)

    @cached_property
    def _assembler(self) -> tuple[AbstractFormAssembler, fd.Cofunction | None]:
        arguments = self.form.arguments()
        tensor = fd.Cofunction(arguments[0].function_space().dual()) if arguments else None
        return get_assembler(self.form, form_compiler_parameters=self.parameters), tensor


@dataclass
class Pattern:
    """A template, and for each placeholder its place in some list of symbols."""

    template: Template
    slots: list[int]

    def bind(self, nodes: Sequence[Node]) -> BoundForm:
        return BoundForm(self.template, tuple(nodes[slot] for slot in self.slots))


@dataclass
class BoundForm:
    """A template with a node for each placeholder."""

    template: Template
    nodes: tuple[Node, ...]

    def derivative(self, index: int, as_matrix: bool = False, entry: int = 0) -> BoundForm | None:
        pattern = self.template.derivative(index, as_matrix, entry)
        return pattern.bind(self.nodes) if pattern else None

    def digest(self, state: State) -> Hashable:
        """Equal wherever the template assembles to the same thing."""
        return tuple(map(state.digest, self.nodes))

    def load(self, state: State) -> Template:
        template = self.template
        for index, node in enumerate(self.nodes):
            if template.loaded[index] != (digest := state.digest(node)):
                template.loaded[index] = None
                layout_of(node).write(template.placeholders[index], state[node])
                template.loaded[index] = digest
        return template


class Templates:
    """One template for each distinct form, however often the model rebuilt it."""

    def __init__(self) -> None:
        self._templates: dict[Hashable, Template] = {}
        self._composites: dict[Hashable, Pattern] = {}

    def clear(self) -> None:
        """Collective. Templates and Firedrake's matrices are in cycles, and would wait for the garbage collector."""
        for template in self._templates.values():
            while template.destructors:
                template.destructors.pop()()
            template.cache.clear()
        self._templates.clear()
        self._composites.clear()

    def pattern(self, parts: Sequence[Expression], given: Sequence[Symbol], parameters: dict[str, object],
                build: Callable[[], Expression] | None = None, recipe: Hashable = None) -> Pattern:
        """The pattern of the one part or, if parts and `recipe` are new, of what `build` makes from them."""
        places = {id(symbol): index for index, symbol in enumerate(given)}
        if build is not None:
            key = recipe, repr(parameters), tuple(
                (_shape(part), tuple(places[id(symbol)] for symbol in symbols(part))) for part in parts)
            if key not in self._composites:
                self._composites[key] = self.pattern([build()], given, parameters)
            return self._composites[key]
        form, = parts
        identity = _shape(form), repr(parameters)
        if identity not in self._templates:
            self._templates[identity] = Template(form, parameters, self)
        return Pattern(self._templates[identity], [places[id(symbol)] for symbol in symbols(form)])


def _arguments(form: Expression) -> list[ufl.Argument]:
    return list(form.arguments()) if isinstance(form, ufl.BaseForm) else extract_arguments(form)


def _shape(form: Expression) -> Hashable:
    """Equal for forms that differ only in which Functions and Constants they name."""
    def spaces(terminals: Sequence[Symbol | ufl.Argument]) -> Hashable:
        return tuple(terminal.function_space() or terminal.ufl_shape for terminal in terminals)

    if isinstance(form, ufl.Form):
        regions = tuple(id(integral.subdomain_data()) for integral in form.integrals())
        signature: Hashable = form.signature(), regions, form.ufl_domains()
    elif isinstance(form, ufl.core.expr.Expr):
        signature = hash_expr(form), tuple(extract_domains(form))
    else:
        signature = (object(),)
    return signature, spaces(symbols(form)), spaces(_arguments(form))


def _placeholder(symbol: Symbol) -> Symbol:
    if isinstance(symbol, fd.Constant):
        return fd.Constant(np.zeros(symbol.ufl_shape))
    space = plain_space(symbol.function_space())
    return fd.Function(space.dual() if isinstance(symbol, fd.Cofunction) else space)


def _derivative(form: Expression, symbol: Symbol, as_matrix: bool, entry: int) -> Expression:
    if as_matrix or not (isinstance(symbol, fd.Constant) or is_real(symbol.function_space())):
        number = len(_arguments(form)) if isinstance(form, ufl.BaseForm) else 1
        return expand_derivatives(ufl.derivative(form, symbol, fd.Argument(symbol.function_space(), number)))
    return number_derivative(form, symbol, entry)
