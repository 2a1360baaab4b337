"""Finite-element and circuit models, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import jaxmor as jm
import rail
from reference import relative, rlc


def mesh(side=10):
    """E, A and B of convection and diffusion in a cube, on trilinear elements."""
    h = 1 / (side + 1)
    mass, stiffness, slope = (
        sp.diags_array(np.array(stencil, float), offsets=[-1, 0, 1], shape=(side, side))
        for stencil in ([h / 6, 2 * h / 3, h / 6], [-1 / h, 2 / h, -1 / h], [-0.5, 0, 0.5])
    )

    def cube(x, y, z):
        return sp.kron(x, sp.kron(y, z)).tocsc()

    E = cube(mass, mass, mass)
    A = -cube(stiffness + 5 * slope, mass, mass)
    A -= cube(mass, stiffness, mass) + cube(mass, mass, stiffness)
    index = np.arange(side**3)
    return E, A, E @ np.stack([index < side**3 // 3, index % side > side // 2], axis=1)


class Case:
    def __init__(self, build, band):
        self.E, self.A, self.B = build()
        self.band = band
        self.system = jm.first_order(self.A, self.B, self.B.T, E=self.E)
        # The parameter scales E.
        E = jm.affine((jm.parameter(0), self.E))
        self.parametric = jm.first_order(self.A, self.B, self.B.T, E=E)
        self.s = 1j * np.geomspace(*band, 23)[1::2]

    def transfer(self, s, p=1.0):
        return self.B.T @ splu(s * p * self.E - self.A).solve(self.B + 0j)

    def slope(self, s):
        """The derivative of `transfer` in p, at p = 1."""
        lu = splu(s * self.E - self.A)
        return -self.B.T @ lu.solve(s * self.E @ lu.solve(self.B + 0j))


@pytest.fixture(scope="module", params=["rlc", "mesh"])
def case(request):
    return Case(rlc, (1e6, 3e9)) if request.param == "rlc" else Case(mesh, (1e-1, 1e5))


def test_the_circuit_is_as_awkward_as_a_real_one():
    E, A, _ = rlc()
    sizes = np.abs(np.concatenate([E.data[E.data != 0], A.data[A.data != 0]]))
    assert sizes.min() == 1e-12 and sizes.max() >= 1e3
    assert np.mean(E.diagonal() == 0) > 0.3
    assert np.sum((E.diagonal() == 0) & (A.diagonal() == 0)) == 2


def test_transfer_matches_scipy(case):
    assert case.system.solver == "sparse"
    s = np.append(case.s, 0)
    for value, z in zip(np.asarray(case.system.transfer(s)), s):
        assert relative(value, case.transfer(z)) < 1e-9


def test_the_route_for_accelerators_matches_scipy(case):
    values = case.system.with_solver("block").transfer(case.s[::5])
    assert relative(values, [case.transfer(s) for s in case.s[::5]]) < 1e-9


# The band ends below the circuit's fastest poles, and only Galerkin is then sure to be stable.
@pytest.mark.filterwarnings("ignore::jaxmor.StabilityWarning")
@pytest.mark.parametrize("options", [{"galerkin": True}, {"weights": "quadrature"}], ids=str)
def test_reduce_is_accurate_between_the_points(case, options):
    points = jm.log_points(*case.band, 20, directions="all")
    reduction = jm.reduce(case.system, points, 12, **options)
    assert reduction.stable or not reduction.galerkin
    error = relative(reduction.rom.transfer(case.s), [case.transfer(s) for s in case.s])
    assert error < (5e-4 if reduction.galerkin else 2e-6)


@pytest.mark.default_xla
def test_jit_vmap_and_grad_pass_through_the_sparse_solver(case):
    s, ps = case.s[7], np.array([0.5, 1.0, 2.0])

    def entry(p):
        value = case.parametric.transfer(s, p)
        return value[1, 0].imag, value

    slopes, values = jax.jit(jax.vmap(jax.grad(entry, has_aux=True)))(ps)
    assert relative(values, [case.transfer(s, p) for p in ps]) < 1e-9
    assert relative(slopes[1], case.slope(s)[1, 0].imag) < 1e-10


def test_the_gradient_of_a_reduction_matches_differences(case):
    @jax.jit
    @jax.value_and_grad
    def response(shift):
        points = jm.Points(case.s[::2] * jnp.exp(shift), directions="all")
        rom = jm.reduce(case.system, points, 4, galerkin=True).rom
        return jnp.abs(rom.transfer(case.s[7])[0, 0])

    difference = (response(1e-4)[0] - response(-1e-4)[0]) / 2e-4
    assert relative(response(0.0)[1], difference) < 1e-6


def test_the_rail_is_the_published_model(data):
    linear, bilinear = (rail.rail(data / "rail_1357.mat", bilinear=b) for b in (False, True))
    assert (linear.order, linear.n_inputs, linear.n_outputs) == (1357, 7, 6)
    assert [len(terms) for terms in bilinear.N] == [1] * 6 + [0]
    # In the end, the whole rail takes on an even outside temperature.
    assert relative(linear.transfer(0.0).sum(axis=1), linear.C().sum(axis=1)) < 1e-10


def test_the_linear_rail(data):
    order, stable, error = rail.linear_figures(data / "rail_5177.mat").values()
    assert order == 40 and stable
    assert error < 1.5e-4


def test_the_bilinear_rail(data):
    order, stable, error, without_N = rail.bilinear_figures(data / "rail_5177.mat").values()
    assert order == 40 and stable
    assert without_N > 0.5
    assert error < 1.2e-2
