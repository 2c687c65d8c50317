"""Every demo, small, with its pictures. benchmarks/reproduce.py runs them at full size."""
import re
import runpy
import sys
from textwrap import dedent

import numpy as np
import pytest
import scipy.linalg
from cases import oracle
from firedrake import *
from helpers import ROOT

from firedrake_gst import GSTError, stochastic_optimals


@pytest.fixture
def demo(monkeypatch, folder):
    def run(name, arguments="", pictures=0):
        monkeypatch.setattr(sys, "argv", [name, *arguments.split(), "--figures", str(folder) if pictures else ""])
        names = runpy.run_path(str(ROOT/"demos"/f"{name}.py"))
        assert len(list(folder.glob(f"{name}_*.png"))) == pictures
        return names
    return run


def growth_without_a_tape(name, arguments, state, optimal):
    """By central differences of the demo's own time loop."""
    set_up, loop, _ = re.split(r"(?m)^with record\(\):\n((?: .*\n)+)", (ROOT/"demos"/f"{name}.py").read_text())
    ends = []
    for size in 1e-5, -1e-5:
        sys.argv[1:], names = arguments.split(), {"same_mesh": optimal.function_space().mesh()}
        exec(re.sub(r"(?m)^mesh = .*", "mesh = same_mesh", set_up), names)  # a new one might be partitioned differently
        names[state].dat.data[:] += size*optimal.dat.data_ro
        exec(dedent(loop), names)
        ends.append(oracle.values(names[state]))
    return norm(oracle.with_values(optimal, (ends[0] - ends[1])/2e-5))


@pytest.mark.parallel([1, 2, 3])
def test_burgers_1d(demo):
    assert demo("burgers_1d")["gst"].sigma == pytest.approx(
        [3.0592018, 1.0537755, 0.7830315, 0.55475005, 0.51397017], rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_burgers_2d(demo):
    assert demo("burgers_2d", pictures=2)["gst"].sigma == pytest.approx(
        [4.0922766, 3.2077694, 3.0773935, 3.0654113], rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_salt_fingering(demo):
    arguments = "--cells 20 --steps 8 --nsv 3"
    gst = demo("salt_fingering", arguments, pictures=3)["gst"]
    assert gst.sigma[0] == pytest.approx(
        growth_without_a_tape("salt_fingering", arguments, "salinity", gst[0].initial), rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_cahn_hilliard(demo):
    arguments = "--cells 12 --steps 2 4"
    names = demo("cahn_hilliard", arguments, pictures=3)
    curve = names["curve"]
    assert curve.sigma[1, 0] == pytest.approx(
        growth_without_a_tape("cahn_hilliard", arguments, "concentration", curve[1][0].initial), rel=1e-5)
    assert [replay[steps] for replay, steps in zip(names["replays"].values(), (2, 4))] == pytest.approx(
        curve.sigma[:, 0], rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_soliton(demo):
    assert demo("soliton", "--times 0.5 1", pictures=3)["curve"].sigma[1, 0] == pytest.approx(3.9036219, rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_poiseuille(demo):
    peak = demo("poiseuille", "--dt 9.475 --times 100 379 700", pictures=2)["curve"].peak
    assert (peak.time, peak.sigma**2) == pytest.approx((379, 4897), rel=1e-3)


def test_backward_step(demo):
    """Against a dense calculation on the divergence-free velocities."""
    names = demo("backward_step", "--cells 2 --reynolds 50 --dt 0.25 --times 1", pictures=2)
    V, base = names["V"], names["base"]
    u, v = TrialFunction(V), TestFunction(V)
    free = np.diag(oracle.dense(inner(u, v)*ds)) < 1e-20
    allowed = np.eye(len(free))[:, free] @ scipy.linalg.null_space(
        oracle.dense(div(u)*TestFunction(names["Q"])*dx)[:, free], 1e-10)
    mass, flow, penalty = (allowed.T @ oracle.dense(form*dx) @ allowed for form in (
        inner(u, v), inner(grad(u)*base + grad(base)*u, v) + inner(grad(u), grad(v))/50, div(u)*div(v)))
    propagator = np.linalg.matrix_power(np.linalg.solve(mass + flow/8 + penalty/4, mass - flow/8), 4)
    assert names["curve"].sigma[0, 0] == pytest.approx(oracle.singular_values(propagator, mass, mass)[0], rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_ginzburg_landau(demo):
    names = demo("ginzburg_landau", "--cells 80 --times 0 4", pictures=3)
    rates = (0.5 - 1/(1 - 1j) - (np.arange(3) + 0.5)*np.sqrt(0.02*(1 - 1j))).real
    assert names["modes"].growth_rates == pytest.approx(np.repeat(rates, 2), rel=1e-3)
    assert names["curve"].peak.sigma > 4


def test_cylinder(demo):
    """Even on 6,700 unknowns the wake sheds at nearly the published frequency, and is found to be unstable."""
    names = demo("cylinder", "--cells 3", pictures=2)
    modes = names["modes"]
    assert modes.growth_rates[0] == pytest.approx(0.0131, abs=0.01)
    assert modes.frequencies[0] == pytest.approx(0.7377, rel=0.02)
    with pytest.raises(GSTError, match=f"unstable.*frequency {modes.frequencies[0]:.4g}"):
        stochastic_optimals(names["step"], 1, modes.horizon)


def test_poiseuille_forced(demo):
    names = demo("poiseuille_forced", "--cells 32 --frequencies 0 0.04", pictures=2)
    assert names["gains"].sigma[0] == pytest.approx([3321.870, 2733.702, 142.394], rel=1e-3)
    assert names["noise"].optimal_variances == pytest.approx([29407.81, 16203.41, 832.608], rel=1e-3)
    assert names["noise"].eof_variances == pytest.approx([29977.06, 15766.61, 663.868], rel=1e-3)


def test_kuramoto_sivashinsky(demo):
    """On a length below 2π the flow comes to rest, where a wave decays at the rate k² - k⁴."""
    spectrum = demo("kuramoto_sivashinsky", "--length 6 --cells 12 --windows 1 --discard 6 --exponents 2", 2)["spectrum"]
    assert spectrum.exponents == pytest.approx([(pi/3)**2 - (pi/3)**4]*2, rel=1e-3)


def test_nagumo(demo):
    small, large = demo("nagumo", "--cells 40 --steps 6 --amplitudes 1e-5 1", pictures=2)["optimals"]
    assert small.growth == pytest.approx((1.15 + (pi/100)**2)**-6, rel=1e-4)
    assert large.growth > 1.2*large.scaled_linear_growth


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("spin_up", [0, 3])
def test_mantle_convection(demo, spin_up):
    names = demo("mantle_convection", f"--cells 6 --rayleigh 1e4 --dt 1e-3 --steps 3 --spin-up {spin_up}", pictures=2)
    base, optimal = names["base"], names["gst"][0]
    ahead, behind = (names["convect"](Function(base).assign(base + size*optimal.initial)) for size in (1e-5, -1e-5))
    assert optimal.sigma == pytest.approx(errornorm(ahead, behind)/2e-5, rel=1e-6)
    if not spin_up:  # each roll grows by itself, under a lagged buoyancy and a centred diffusion
        squares = pi**2*(np.arange(1, 4)**2 + 1)
        factors = (1 + 1e-3*(1e4*(squares - pi**2)/squares**2 - squares/2))/(1 + 1e-3*squares/2)
        assert names["gst"].sigma == pytest.approx(factors[:2]**3, rel=2e-3)
