"""Other people's packages, with their own solvers unchanged, on tiny meshes. Each function returns ``(ic, model)``."""
import gadopt
import hydrogym.firedrake as hydrogym
import irksome
import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from irksome import Dt

QUIET = {"snes_monitor": gadopt.DeleteParam, "ksp_converged_reason": gadopt.DeleteParam}
# Unless MUMPS looks for the null pivot, the model itself now and then gets a wrong flow from its singular matrix.
NULL_PIVOTS = QUIET | {"mat_mumps_icntl_24": 1}


def box(cells=4):
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    mesh.cartesian = True
    return mesh


def stokes_space(mesh):
    return VectorFunctionSpace(mesh, "CG", 2)*FunctionSpace(mesh, "CG", 1)


FREE_SLIP = {1: {"ux": 0}, 2: {"ux": 0}, 3: {"uy": 0}, 4: {"uy": 0}}


def convection(viscosity=lambda T: 1, is_adaptive=False, stokes_options=None, stokes_extras=QUIET):
    mesh = box()
    Z, Q, (x, y) = stokes_space(mesh), FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)

    def model(T, steps=None):
        """`steps` takes the place of the adaptive ones."""
        z, dt = Function(Z), Constant(1e-3, name="dt")
        physics = gadopt.BoussinesqApproximation(Constant(1e4), mu=viscosity(T))
        nullspace = gadopt.create_stokes_nullspace(Z)
        energy = gadopt.EnergySolver(T, split(z)[0], physics, dt, gadopt.ImplicitMidpoint,
                                     bcs={3: {"T": 1.0}, 4: {"T": 0.0}}, solver_parameters_extra=QUIET)
        stokes = gadopt.StokesSolver(z, physics, T, bcs=FREE_SLIP, nullspace=nullspace, transpose_nullspace=nullspace,
                                     solver_parameters=stokes_options, solver_parameters_extra=stokes_extras)
        adaptor, model.steps = gadopt.TimestepAdaptor(dt, split(z)[0], Z.sub(0).collapse(), target_cfl=0.1), []
        for step in range(3):
            stokes.solve()
            if is_adaptive:
                dt.assign(steps[step]) if steps else adaptor.update_timestep()
            model.steps.append(float(dt))
            energy.solve()
        return T
    return Function(Q, name="temperature").interpolate(1 - y + 0.1*cos(pi*x)*sin(pi*y)), model


def isoviscous_convection():
    return convection()


def temperature_dependent_viscosity():
    return convection(lambda T: exp(-3*T), stokes_extras=NULL_PIVOTS)


def convection_by_fieldsplit():
    """With tighter inner solves than the preset's, which would limit the differences to 1e-4."""
    return convection(stokes_options="iterative", stokes_extras=QUIET | {
        "fieldsplit_0": {"ksp_rtol": 1e-9}, "fieldsplit_1": {"ksp_rtol": 1e-8, "ksp_converged_reason": gadopt.DeleteParam}})


def cylindrical_shell():
    mesh = ExtrudedMesh(CircleManifoldMesh(8, radius=1.2, degree=2), layers=2, extrusion_type="radial")
    mesh.cartesian = False
    Z, Q, (x, y) = stokes_space(mesh), FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    depth = 2.2 - sqrt(x**2 + y**2)

    def model(T):
        z, physics = Function(Z), gadopt.BoussinesqApproximation(Constant(1e4))
        nullspace = gadopt.create_stokes_nullspace(Z, closed=True, rotational=True)
        energy = gadopt.EnergySolver(T, split(z)[0], physics, Constant(1e-3), gadopt.ImplicitMidpoint,
                                     bcs={"bottom": {"T": 1.0}, "top": {"T": 0.0}}, solver_parameters_extra=QUIET)
        stokes = gadopt.StokesSolver(z, physics, T, bcs={"bottom": {"un": 0}, "top": {"un": 0}}, nullspace=nullspace,
                                     transpose_nullspace=nullspace, solver_parameters_extra=NULL_PIVOTS)
        for _ in range(2):
            stokes.solve()
            energy.solve()
        return T
    return Function(Q).interpolate(depth + 0.05*cos(4*atan2(y, x))*sin(pi*depth)), model


def level_set():
    mesh = box()
    Z, K, (x, y) = stokes_space(mesh), FunctionSpace(mesh, "DQ", 2, variant="equispaced"), SpatialCoordinate(mesh)
    ic, thickness = Function(K), gadopt.interface_thickness(K, min_cell_edge_length=True)
    gadopt.assign_level_set_values(ic, thickness, y - 0.43 - 0.05*cos(pi*x) - 0.02*x)

    def model(psi):
        z, dt = Function(Z), Function(FunctionSpace(mesh, "R", 0)).assign(0.5)
        physics = gadopt.BoussinesqApproximation(0, RaB=gadopt.material_field(psi, [0, 1], interface="arithmetic"))
        nullspace = gadopt.create_stokes_nullspace(Z)
        stokes = gadopt.StokesSolver(z, physics, bcs=FREE_SLIP, nullspace=nullspace, transpose_nullspace=nullspace,
                                     solver_parameters_extra=QUIET)
        transport = gadopt.LevelSetSolver(psi, adv_kwargs={"u": split(z)[0], "timestep": dt},
                                          reini_kwargs={"epsilon": thickness})
        for _ in range(2):
            stokes.solve()
            transport.solve()
        return psi
    return ic, model


def ring_around_a_cylinder(around=10, radii=(0.5, 1.2, 3.0)):
    """With the markers of HydroGym's own meshes."""
    angles = 2*np.pi*np.arange(around)/around
    points = np.array([[radius*np.cos(angle), radius*np.sin(angle)] for radius in radii for angle in angles])
    quadrilaterals = [[ring*around + (index + turn) % around for ring in (inner, inner + 1) for turn in (0, 1)]
                      for inner in range(len(radii) - 1) for index in range(around)]
    triangles = np.array([corners[start:start + 3] for corners in quadrilaterals for start in (0, 1)])
    mesh = Mesh(plex_from_cell_list(2, triangles, points, COMM_WORLD))
    x, y = SpatialCoordinate(mesh)
    is_outer = x**2 + y**2 > 2.7**2
    regions = {2: And(is_outer, x < 1), 4: And(is_outer, x > 2.5), 3: And(is_outer, And(x > 1, x < 2.5)),
               5: x**2 + y**2 < 0.25}
    facets = FunctionSpace(mesh, "HDiv Trace", 0)
    return RelabeledMesh(mesh, [Function(facets).interpolate(conditional(region, 1, 0)) for region in regions.values()],
                         list(regions))


def cylinder_flow(controller=None):
    mesh = ring_around_a_cylinder()

    class SmallCylinder(hydrogym.RotaryCylinder):
        def load_mesh(self, name):
            return mesh

    def model(q):
        flow = SmallCylinder(Re=20, use_HF_data_manager=False)
        flow.set_state(q)
        hydrogym.SemiImplicitBDF(flow, dt=0.1, order=2, stabilization="none", solver_parameters={}).solve(
            num_steps=3, controller=controller)
        return flow.q

    ic = Function(stokes_space(mesh))
    x, y = SpatialCoordinate(mesh)
    ic.sub(0).interpolate(as_vector([1 - 0.25/(x**2 + y**2), 0.1*sin(x)]))
    return ic, model


def free_cylinder():
    return cylinder_flow()


def actuated_cylinder():
    return cylinder_flow(lambda t, forces: 0.5*np.sin(3*t + 1))


def cylinder_with_feedback():
    return cylinder_flow(lambda t, forces: 0.2*forces[0])


TIGHT = {"snes_rtol": 1e-12, "snes_atol": 1e-13}


def stepped_by_irksome(make_stepper, levels=1):
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    x, = SpatialCoordinate(V.mesh())
    start = [Function(V).interpolate(sin(pi*x)*(1 + level*x) + 0.2*x) for level in range(levels)]

    def model(state):
        t, dt = Constant(0.0), Constant(0.02)
        inflow = DirichletBC(V, 0.2*x*cos(5*t), "on_boundary")
        stepper = make_stepper(state, TestFunction(V), t, dt, inflow)
        for _ in range(3):
            stepper.advance()
            t.assign(t + dt)
        return state
    return start if levels > 1 else start[0], model


def diffusion(u, v):
    return Dt(u)*v*dx + 0.05*u.dx(0)*v.dx(0)*dx


def burgers_by(method, **options):
    return stepped_by_irksome(lambda u, v, t, dt, bc: irksome.TimeStepper(
        diffusion(u, v) + (1 + t)*u*u.dx(0)*v*dx, method, t, dt, u, bcs=bc, solver_parameters=TIGHT, **options))


def irksome_dirk():
    return burgers_by(irksome.Alexander(), stage_type="dirk")


def irksome_explicit():
    return burgers_by(irksome.SSPButcherTableau(3, 3), stage_type="explicit")


def irksome_stage_values():
    return burgers_by(irksome.RadauIIA(2), stage_type="value")


def irksome_continuous_galerkin():
    return burgers_by(irksome.ContinuousPetrovGalerkinScheme(2))


def irksome_discontinuous_galerkin():
    return burgers_by(irksome.DiscontinuousGalerkinScheme(1))


def irksome_imex():
    return stepped_by_irksome(lambda u, v, t, dt, bc: irksome.TimeStepper(
        diffusion(u, v), irksome.ARS_DIRK_IMEX(2, 2, 2), t, dt, u, bcs=bc, stage_type="dirkimex", Fexp=u*u.dx(0)*v*dx,
        solver_parameters=TIGHT))


def irksome_nystrom():
    def stepper(state, v, t, dt, bc):
        u, rate = state
        return irksome.StageDerivativeNystromTimeStepper(
            (Dt(u, 2) + 10*sin(u))*v*dx + u.dx(0)*v.dx(0)*dx, irksome.GaussLegendre(2), t, dt, u, rate, bcs=bc,
            solver_parameters=TIGHT)
    return stepped_by_irksome(stepper, levels=2)
