"""Forms assembled into numbers and Cofunctions, which is also what the residual of a solve is."""
from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import ufl

from ..errors import StepError
from ..solvers.store import Store
from ..support.forms import symbols, weighted_terms
from ..support.maps import Erasure, Map
from ..support.parallel import Array
from ..support.spaces import Layout
from ..tape.dirichlet import fixed_unknowns
from ..tape.records import Assembly, Node, Symbol
from ..templates.state import State
from ..templates.template import BoundForm
from .combination import Products, WeightedSum
from .couplings import coupling
from .entries import by_entries
from .step import Operation, Step


def separate(form: ufl.BaseForm) -> tuple[ufl.Form | None, Products]:
    """The part of a sum that needs assembling (or None), and its weighted Cofunctions."""
    terms = weighted_terms(form)
    integrals = [term if weight == 1 else weight*term for weight, term in terms if isinstance(term, ufl.Form)]
    vectors = [(weight, term) for weight, term in terms if isinstance(term, ufl.Cofunction)]
    if len(integrals) + len(vectors) < len(terms):
        odd = next(term for _, term in terms if not isinstance(term, (ufl.Form, ufl.Cofunction)))
        raise StepError(f"the equation holds a {type(odd).__name__}, which cannot be differentiated. Write it with "
                        "integrals and Cofunctions only.")
    return (sum(integrals[1:], integrals[0]) if integrals else None), vectors


def vector_sum(vectors: Products, reads: list[Symbol], nodes: list[Node], layout: Layout) -> WeightedSum:
    used = {id(symbol) for pair in vectors for symbol in symbols(*pair)}
    return WeightedSum(vectors, [(symbol, node) for symbol, node in zip(reads, nodes) if id(symbol) in used], layout)


@dataclass
class FormSum:
    """Integrals plus Cofunctions, at the nodes of one record."""

    integrals: BoundForm | None
    vectors: WeightedSum
    layout: Layout

    def evaluate(self, state: State) -> Array:
        values = self.vectors.evaluate(state)
        return values + self.integrals.load(state).assembled()[:self.layout.size] if self.integrals else values

    def derivatives(self, state: State, active: set[Node], store: Store,
                    matrix_free: bool = False) -> list[tuple[Node, Map]]:
        def term(index: int, entry: int, source: Layout) -> Map | None:
            slope = self.integrals.derivative(index, entry=entry) if self.integrals else None
            return None if slope is None else coupling(slope, source, self.layout, state, store, matrix_free)

        terms = self.vectors.derivatives(state, active)
        for index, node in enumerate(self.integrals.nodes if self.integrals else ()):
            if node in active:
                terms += by_entries(node, partial(term, index))
        return terms


class AssemblyOperation(Operation[Assembly]):
    @cached_property
    def _sum(self) -> FormSum:
        record, layout = self.record, self._layout_of_sum()
        integrals, vectors = separate(record.form)
        pattern = integrals and self.context.templates.pattern([integrals], record.reads, record.compiler_parameters)
        return FormSum(pattern.bind(record.inputs) if pattern else None,
                       vector_sum(vectors, record.reads, record.inputs, layout), layout)

    def _layout_of_sum(self) -> Layout:
        return self.layout

    @cached_property
    def _finish(self) -> Map | None:
        """What is done to the sum."""
        bcs = self.record.bcs
        return Erasure(np.flatnonzero(fixed_unknowns(self.layout.space, bcs))) if bcs else None

    def evaluate(self, state: State) -> Array:
        values = self._sum.evaluate(state)
        return self._finish.apply(values[None])[0] if self._finish else values

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        terms = self._sum.derivatives(state, active, store, self.context.matrix_free)
        return Step(self.record, terms, self._finish)
