"""Rescaling any field or equation, with the norms rescaled to match, changes no value, warning or refusal."""
import warnings
from functools import cache, cached_property

import numpy as np
import pytest
from cases import oracle
from firedrake import *
from firedrake.adjoint import Tape, set_working_tape
from helpers import recording

from firedrake_gst import (
    GSTError,
    GSTSolver,
    GSTWarning,
    Propagator,
    compute_gst,
    compute_modes,
    growth_curve,
    lyapunov_spectrum,
    nonlinear_optimal,
    perturbed_growth,
    snapshot,
    verify,
)

# The decimal exponents of two fields and of their two equations: two corners, and a seeded draw.
EXPONENTS = [(12, -12, -12, 12), (-12, 12, -12, 12), tuple(np.random.default_rng(2014).uniform(-12, 12, 4))]
PLAIN = 0, 0, 0, 0
NEWTON = {"snes_max_it": 5, "snes_convergence_test": "skip", "snes_linesearch_type": "basic", "mat_type": "aij"}


class Model:
    """A pressure and a velocity. In units of their sizes it is always the same."""

    def __init__(self, exponents, viscosity=0.02, parameters=NEWTON):
        self.exponents = exponents
        self.space = W = space()
        self.x, = x, = SpatialCoordinate(W[0].mesh())
        self.sizes, weights = np.split(10.0**np.array(exponents), 2)
        self.state, self.new = self.scaled(1 + 0.5*cos(pi*x), sin(2*pi*x) + 0.3), Function(W)
        (p, u), (p0, u0) = self.plain(self.new), self.plain(self.state)
        q, v = (Constant(weight)*test for weight, test in zip(weights, TestFunctions(W)))
        F = (((p - p0)/0.05 + u.dx(0) + p*u)*q + 0.02*p.dx(0)*q.dx(0)
             + ((u - u0)/0.05 + u*u.dx(0) + 3*p.dx(0))*v + Constant(viscosity)*u.dx(0)*v.dx(0))*dx(degree=3)
        self.solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, self.new), solver_parameters=parameters)
        self.trial, self.test = self.plain(TrialFunction(W)), self.plain(TestFunction(W))
        self.energy = inner(self.trial, self.test)*dx
        self.norms = self.energy, self.energy

    def scaled(self, *fields):
        result = Function(self.space)
        for part, size, expression in zip(result.subfunctions, self.sizes, fields):
            part.interpolate(Constant(size)*expression)
        return result

    def plain(self, function):
        return as_vector([part/Constant(size) for part, size in zip(split(function), self.sizes)])

    def moments(self, function):
        return [assemble(part*exp(self.x)*dx) for part in self.plain(function)]

    def advance(self, state=None):
        if state is not None and state is not self.state:
            self.state.assign(state)
        self.new.assign(self.state)
        self.solver.solve()
        return self.state.assign(self.new)

    def record(self, between=lambda: None):
        with set_working_tape(Tape()) as self.tape, recording():
            self.start = snapshot(self.state)
            self.advance()
            self.middle = snapshot(self.state)
            between()
            self.advance()
            self.end = snapshot(self.state)
        return self

    def gst(self, nsv, **options):
        return compute_gst(self.start, self.end, nsv, *self.norms, tape=self.tape, **options)

    @cached_property
    def L(self):
        return Propagator.between(self.start, self.end, tape=self.tape)


@cache
def recorded(exponents):
    return Model(exponents).record()


@cache
def space():
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    return V*V


def triplets(model):
    gst = model.gst(3)
    return [*gst.sigma, gst.products, *model.moments(gst[0].initial), *model.moments(gst[2].final)]


def confined_triplets(model):
    mean = TestFunction(FunctionSpace(model.space[0].mesh(), "R", 0))
    return GSTSolver(model.L, 2, *model.norms, ic_bcs=DirichletBC(model.space.sub(1), 0, 1),
                     ic_constraint=[part*mean*dx for part in TrialFunctions(model.space)]).solve().sigma


def curve(model):
    return growth_curve(model.start, {1: model.middle, 2: model.end}, 2, *model.norms, tape=model.tape).sigma.ravel()


def modes(model):
    found = compute_modes(model.L, 3, norm=model.energy)
    length = sum(assemble(model.plain(part)**2*dx) for part in found[0].adjoint)
    return [*found.multipliers.real, *found.multipliers.imag, length]


def lyapunov(model):
    fresh = Model(model.exponents)
    return lyapunov_spectrum(fresh.advance, fresh.state, 2, 2, norm=fresh.energy).exponents


def nonlinear(model):
    found = nonlinear_optimal(model.L, 0.02, *model.norms, solver_parameters={"tao_gatol": 1e-3})
    return [found.growth, found.scaled_linear_growth, found.converged]


def replay(model):
    return perturbed_growth(model.L, model.scaled(model.x, 1 - model.x), 0.1, *model.norms)


def verification(model):
    report = verify(model.L)
    return [bool(report), *np.round(report.tangent.orders, 1), report.identity < 1e-10]


def powers(model):
    """The state drifts, so there is a warning."""
    return GSTSolver(model.L**2, 1, *model.norms).solve().sigma


def outcome(analysis, exponents):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GSTWarning)
        values = np.array(analysis(recorded(exponents)), float)
    return values, [str(warning.message)[:12] for warning in caught if warning.category is GSTWarning]


@pytest.mark.parametrize("analysis", [triplets, confined_triplets, curve, modes, lyapunov, nonlinear, replay, verification,
                                      powers])
def test_values_and_warnings(analysis):
    values, messages = outcome(analysis, PLAIN)
    for exponents in EXPONENTS:
        assert outcome(analysis, exponents) == (pytest.approx(values, rel=1e-6, abs=1e-9), messages), exponents


@pytest.mark.parallel([1, 2])
def test_the_values_are_right():
    plain = Model(PLAIN)
    matrix = oracle.jacobian(plain.state.copy(deepcopy=True),
                             lambda ic: plain.advance(plain.advance(ic)).copy(deepcopy=True))
    mass = oracle.masses(plain.state)
    assert recorded(EXPONENTS[0]).gst(3).sigma == pytest.approx(oracle.singular_values(matrix, mass, mass)[:3], rel=1e-6)


@pytest.mark.parametrize("exponents", EXPONENTS)
def test_restart_files(tmp_path, exponents):
    model, path = recorded(exponents), tmp_path/"restart"
    first, again = (GSTSolver(model.L, 2, *model.norms, restart_file=path).solve() for _ in range(2))
    assert again.products == 1 and again.sigma == pytest.approx(first.sigma, rel=1e-10)
    with pytest.raises(GSTError, match="belongs to another"):
        Model(exponents, viscosity=0.0201).record().gst(2, restart_file=path)


@pytest.mark.parametrize("exponents", EXPONENTS)
def test_refusals(exponents):
    with pytest.raises(GSTError, match="equation"):
        Model(exponents, parameters=NEWTON | {"snes_max_it": 1}).record().gst(1)
    for field in range(2):
        model = Model(exponents)

        def clip(part=model.state.subfunctions[field]):
            part.dat.data[:] = np.minimum(part.dat.data_ro, 0.9*part.dat.data_ro.max())

        with pytest.raises(GSTError, match="tape"):
            model.record(clip).gst(1)
        model = recorded(exponents)
        u, v = model.trial[field], model.test[field]
        for fault, words in (-2*u*v, "negative"), (u.dx(0)*v, "not symmetric"):
            with pytest.raises(GSTError, match=words):
                GSTSolver(model.L, 1, model.energy + fault*dx)
