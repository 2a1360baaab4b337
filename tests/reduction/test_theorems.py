"""The interpolation theorems, and the controls that show `verify` can fail."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxmor as jm
from reference import random_model, relative

pytestmark = pytest.mark.filterwarnings("ignore::jaxmor.StabilityWarning")

# structure, (m, q), degrees of H, degrees of N, parametric, left points, further options
CASES = [
    ("first", (1, 1), (2, 4), (), False, "same", {}),
    ("first", (2, 2), (2,), (1,), True, "same", {}),
    ("second", (2, 3), (3,), (1,), True, "same", {"complex_valued": True}),
    ("second", (1, 1), (), (3,), False, "distinct", {}),
    ("delay", (1, 1), (2,), (2,), True, "same", {"band": 1}),
    ("delay", (2, 1), (2,), (2,), True, "distinct", {}),
    ("fractional", (3, 2), (3,), (), False, "same", {"band": 2}),
    ("fractional", (1, 1), (4,), (1,), True, "galerkin", {}),
    ("custom", (2, 2), (), (2,), True, "same", {}),
    ("custom", (1, 2), (2,), (), False, "all", {}),
]


def draw_points(seed, parametric, left="same"):
    rng = np.random.default_rng(seed)
    sigma, mu = rng.uniform(0, 1, (2, 2)) + 1j * rng.uniform([0.5, 5], [2, 20], (2, 2))
    return jm.Points(
        sigma,
        mu=mu if left == "distinct" else None,
        p=rng.uniform(0.5, 1.5, (2, 2)) if parametric else None,
        directions="all" if left == "all" else "tangential",
    )


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_every_promised_condition_holds(seed):
    structure, (m, q), H, N, parametric, left, options = CASES[seed]
    n = 16 if 4 in H else 26
    system = random_model(structure, seed, n, m, q, H, N, parametric, **options).system
    points = draw_points(seed, parametric, left)
    reduction = jm.interpolate(system, points, galerkin=left == "galerkin")
    table = jm.verify(system, reduction)
    assert reduction.rom.order < n
    assert table.max_residual < 1e-11
    slots = [1] + [k + 1 for k in H + N]
    expected = len(slots) * (1 + (left == "distinct" or (left != "galerkin" and m * q > 1)))
    if left in ("same", "all"):
        expected += sum(slots) + 2 * parametric * len(slots)
    assert len(table.residuals) == expected


@pytest.fixture(scope="module")
def mimo():
    """The second of `CASES`, whose compiled programs it shares."""
    model = random_model("first", 1, 26, 2, 2, H=(2,), N=(1,), parametric=True)
    return model, draw_points(1, True)


def test_the_nine_conditions_of_the_mimo_lemma_are_listed(mimo):
    model, points = mimo
    text = str(jm.verify(model.system, jm.interpolate(model.system, points)))
    for name in [
        *("F_L(σ) b", "cᵀF_L(σ)", "∂/∂s cᵀF_L(σ) b"),
        *("F_N1(σ,σ) (I⊗b)", "cᵀF_N1(σ,σ)", "∂/∂s2 cᵀF_N1(σ,σ) (I⊗b)"),
        *("F_H2(σ,σ,σ) (b⊗b)", "cᵀF_H2(σ,σ,σ) (I⊗b)", "∂/∂s3 cᵀF_H2(σ,σ,σ) (b⊗b)"),
        "∂/∂p[1] cᵀF_H2(σ,σ,σ) (b⊗b)",
    ]:
        assert f"\n{name}  " in text


def test_residuals_of_a_truncated_model_equal_those_of_the_dense_formulas(mimo):
    model, points = mimo
    reduction = jm.reduce(model.system, points, 4)
    small = model.projected(np.asarray(reduction.V), np.asarray(reduction.W))
    residuals = jm.verify(model.system, reduction).residuals
    used = jax.device_get(reduction.points)

    def slopes(x, ds, dp):
        def at(h, s, p, b, c):
            return c @ x.F_H((s + h * ds, s, s), p + h * np.array([0, dp])) @ np.kron(b, b)

        rows = list(zip(used.sigma, used.p, used.b, used.c))
        return np.array([(at(1e-5, *row) - at(-1e-5, *row)) / 2e-5 for row in rows])

    for name, step in [("s1", (1, 0)), ("p[1]", (0, 1))]:
        expected = relative(slopes(small, *step), slopes(model, *step))
        assert expected > 0.05
        assert residuals[f"∂/∂{name} cᵀF_H2(σ,σ,σ) (b⊗b)"] == pytest.approx(expected, rel=1e-5)


def test_galerkin_breaks_the_hermite_conditions_and_does_not_list_them(mimo):
    model, points = mimo
    reduction = jm.interpolate(model.system, points, galerkin=True)
    promised = jm.verify(model.system, reduction).residuals
    assert len(promised) == 3 and max(promised.values()) < 1e-11
    wanted = jm.verify(model.system, reduction, galerkin=False).residuals
    assert min(value for name, value in wanted.items() if name not in promised) > 1e-3


def test_the_conditions_fail_at_other_points(mimo):
    model, points = mimo
    table = jm.verify(
        model.system, jm.interpolate(model.system, points), points=draw_points(2, True)
    )
    assert min(table.residuals.values()) > 1e-2


def test_a_basis_without_its_nonlinear_part_fails_the_nonlinear_conditions(mimo):
    model, points = mimo
    system = model.system
    linear = jm.interpolate(jm.System(system.K, system.B, system.C, D=system.D), points)
    from jaxmor import project

    reduction = eqx.tree_at(lambda r: r.rom, linear, project(system, linear.V, linear.W))
    for name, residual in jm.verify(system, reduction).residuals.items():
        assert residual < 1e-11 if "F_L" in name else residual > 5e-3
