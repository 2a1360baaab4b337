"""Small random models, and the paper's formulas written out with dense Kronecker products."""

import dataclasses
import functools
import itertools
import re

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxmor as jm

STRUCTURES = ["first", "second", "delay", "fractional", "custom"]


def kron(*factors):
    return functools.reduce(np.kron, factors)


def symmetrized(H, n, degree):
    tensor = H.reshape(len(H), *(n,) * degree)
    orders = list(itertools.permutations(range(1, degree + 1)))
    return (sum(tensor.transpose(0, *order) for order in orders) / len(orders)).reshape(H.shape)


def mode2(H, n, degree):
    """Multiplies `v ⊗ ... ⊗ v ⊗ w`, as in the paper."""
    return np.moveaxis(H.reshape((n,) * (degree + 1)), 0, -1).reshape(n, -1)


def relative(value, exact):
    return np.abs(np.asarray(value) - np.asarray(exact)).max() / np.abs(np.asarray(exact)).max()


@dataclasses.dataclass
class Model:
    """A system in plain NumPy. `H` and each entry of `N` map a degree to a function of p."""

    terms: list
    B: object
    C: object
    H: dict
    N: list
    system: jm.System
    D: object = 0

    def K(self, s, p):
        return sum(kappa(s, p) * A for kappa, A in self.terms)

    def v(self, s, p):
        return np.linalg.solve(self.K(s, p), self.B(s, p))

    def w(self, s, p):
        return np.linalg.solve(self.K(s, p).T, self.C(s, p).T)

    def F_L(self, s, p):
        return self.C(s, p) @ self.v(s, p) + self.D

    def _through(self, tensors, s, p):
        n, degree = self.system.order, len(s) - 1
        H = tensors[degree](p) if degree in tensors else np.zeros((n, n**degree))
        states = kron(*(self.v(z, p) for z in s[-2::-1]))
        return self.w(s[-1], p).T @ symmetrized(H, n, degree) @ states

    def F_H(self, s, p):
        return self._through(self.H, s, p)

    def F_N(self, s, p):
        return np.hstack([self._through(tensors, s, p) for tensors in self.N])

    def bases(self, points):
        """V and W of Theorem 3 and the MIMO lemma, column by column."""
        n, V, W = self.system.order, [], []
        for i in range(len(points)):
            sigma, mu = complex(points.sigma[i]), complex(points.mu[i])
            p = None if points.p is None else np.asarray(points.p[i])
            b, c = (np.asarray(x[i]).reshape(len(x[i]), -1) for x in (points.b, points.c))
            K, v, w = self.K(sigma, p), self.v(sigma, p) @ b, self.w(mu, p) @ c
            V.append(v)
            W.append(w)
            for tensors in (self.H, *self.N):
                for degree, tensor in tensors.items():
                    H = symmetrized(tensor(p), n, degree)
                    V.append(np.linalg.solve(K, H @ kron(*[v] * degree)))
                    source = mode2(H, n, degree) @ kron(*[v] * (degree - 1), w)
                    W.append(np.linalg.solve(K.T, source))
        V, W = np.hstack(V), np.hstack(W)
        if self.system.is_real:
            V, W = np.hstack([V.real, V.imag]), np.hstack([W.real, W.imag])
        return V, W

    def algorithm_1(self, points, order, galerkin=False):
        """The literal algorithm: both sets of singular values, and the reduced model."""
        V, W = self.bases(points)
        W = V if galerkin else W
        blocks = [W.T @ A @ V for _, A in self.terms]
        W1, left, _ = np.linalg.svd(np.hstack(blocks), full_matrices=False)
        _, right, V1 = np.linalg.svd(np.vstack(blocks), full_matrices=False)
        V = V @ V1[:order].conj().T
        return (left, right), self.projected(V, V if galerkin else W @ W1[:, :order].conj())

    def projected(self, V, W):
        def shrink(tensors):
            return {k: lambda p, k=k, f=f: W.T @ f(p) @ kron(*[V] * k) for k, f in tensors.items()}

        r = V.shape[1]
        return Model(
            [(kappa, W.T @ A @ V) for kappa, A in self.terms],
            lambda s, p: W.T @ self.B(s, p),
            lambda s, p: self.C(s, p) @ V,
            shrink(self.H),
            [shrink(tensors) for tensors in self.N],
            jm.first_order(np.eye(r), np.ones(r), np.ones(r)),
            self.D,
        )


def random_model(
    structure, seed=0, n=8, m=1, q=1, H=(), N=(), parametric=False, complex_valued=False, band=None
):
    """A stable, nonsymmetric model with nonsymmetric tensors of the degrees in `H` and `N`.

    With `parametric`, K, B, C and every tensor depend on a `p` of length 2.
    """
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_valued else 0)

    def square(size):
        matrix = size * draw(n, n) / np.sqrt(n)
        return matrix if band is None else np.triu(np.tril(matrix, band), -band)

    def given(matrix):
        return matrix if band is None else sp.csr_array(matrix)

    spread = np.diag(np.geomspace(1, 30, n))
    E, A, A1, A2 = np.eye(n) + square(0.1), square(0.3) - spread, square(0.2), square(0.1)
    B0, B1, C0, C1, Ap = draw(n, m), draw(n, m), draw(q, n), draw(q, n), square(0.2)
    p0, p1, on = jm.parameter(0), jm.parameter(1), float(parametric)
    stiff, B, C = given(A), B0, C0
    terms = [(lambda s, p: -1, A)]
    if parametric:
        stiff = jm.affine((1, stiff), (lambda p: jnp.sin(p[0]) * p[1], given(Ap)))
        terms.append((lambda s, p: -np.sin(p[0]) * p[1], Ap))
        B, C = jm.affine((1, B0), (p0, B1)), jm.affine((1, C0), (p1, C1))

    def at(p, i):
        return p[i] if parametric else 0

    def tensors(degrees):
        drawn = {k: draw(n, n**k) / n ** (k / 2) for k in degrees}
        scale = (lambda p: 1 + p[0] ** 2) if parametric else 1
        built = [jm.kronecker(T, k, coefficient=scale) for k, T in drawn.items()]
        return {k: lambda p, T=T: (1 + at(p, 0) ** 2) * T for k, T in drawn.items()}, built

    state, built_H = tensors(H)
    inputs, built_N = zip(*(tensors(N) for _ in range(m)))
    extra = {"H": built_H, "N": list(built_N)}
    B_of, C_of, D = (lambda s, p: B0 + on * at(p, 0) * B1), (lambda s, p: C0 + at(p, 1) * C1), 0
    if structure == "first":
        D = draw(q, m)
        system = jm.first_order(stiff, B, C, E=given(E), D=D, **extra)
        terms.append((lambda s, p: s, E))
    elif structure == "second":
        damping, Cv = np.eye(n) + A1, draw(q, n)
        K = jm.affine((-1, stiff))
        system = jm.second_order(given(E), given(damping), K, B, C, Cv=Cv, **extra)
        terms += [(lambda s, p: s * s, E), (lambda s, p: s, damping)]
        C_of = lambda s, p, plain=C_of: plain(s, p) + s * Cv  # noqa: E731
    elif structure == "delay":
        delays = {0.7: given(A1), 0.25: given(A2)}
        system = jm.time_delay(stiff, B, C, E=given(E), delays=delays, **extra)
        terms += [(lambda s, p: s, E), (lambda s, p: -np.exp(-0.7 * s), A1)]
        terms += [(lambda s, p: -np.exp(-0.25 * s), A2)]
    elif structure == "fractional":
        system = jm.fractional(stiff, B, C, E=given(E), alpha=0.3, **extra)
        terms = [(lambda s, p, k=k: k(s, p) * s**-0.3, X) for k, X in terms] + [(lambda s, p: s, E)]
    else:
        K = jm.structured(
            (lambda s, p: s, given(E)), (-1, stiff), (lambda s, p: 1 / jnp.sqrt(s + 2), given(A1))
        )
        B, C = jm.structured((jm.delay(0.4), B)), jm.structured((jm.delay(0.2), C), (1, C1))
        system = jm.System(K, B, C, **extra)
        terms += [(lambda s, p: s, E), (lambda s, p: 1 / np.sqrt(s + 2), A1)]
        B_of = lambda s, p, plain=B_of: np.exp(-0.4 * s) * plain(s, p)  # noqa: E731
        C_of = lambda s, p, plain=C_of: np.exp(-0.2 * s) * plain(s, p) + C1  # noqa: E731
    return Model(terms, B_of, C_of, state, list(inputs), system, D)


def slicot(data, name):
    """A SLICOT file read with SciPy alone, its matrices as dense floats."""
    import scipy.io

    content = scipy.io.loadmat(data / f"{name}.mat")
    return {
        key: np.asarray(value.toarray() if sp.issparse(value) else value, float)
        for key, value in content.items()
        if key in ("A", "B", "C", "w", "mag", "hsv")
    }


def rlc(side=16):
    """E, A and B of a power grid in modified nodal form; `B.T x` is the current at each port.

    Each edge of the grid is a resistor, a bare node and an inductor. Each crossing has a capacitor
    and a leak to ground. Two voltage sources drive it through milliohm contacts.
    """
    rng = np.random.default_rng(0)
    step, I = sp.eye_array(side - 1, side), sp.eye_array(side)
    tails, heads = (
        sp.vstack([sp.kron(ends, I), sp.kron(I, ends)]).T
        for ends in (step, sp.eye_array(side - 1, side, k=1))
    )
    crossings, edges = tails.shape
    contacts = sp.csr_array(([1.0, 1.0], ([0, crossings - 1], [0, 1])), shape=(crossings, 2))
    # The nodes are the crossings, one in each edge, and one at each source.
    resistors = sp.block_array(
        [[tails, contacts], [-sp.eye_array(edges), None], [None, -sp.eye_array(2)]]
    )
    inductors = sp.vstack([-heads, sp.eye_array(edges), sp.csr_array((2, edges))])
    sources = sp.eye_array(crossings + edges + 2, 2, k=-crossings - edges)
    conductance = np.append(rng.uniform(0.05, 0.2, edges), [1e3, 1e3])
    grounded = np.append(np.ones(crossings), np.zeros(edges + 2))
    G = resistors @ sp.diags_array(conductance) @ resistors.T + sp.diags_array(1e-4 * grounded)
    A = -sp.block_array(
        [[G, inductors, -sources], [-inductors.T, None, None], [sources.T, None, None]]
    )
    E = sp.diags_array(np.concatenate([1e-12 * grounded, rng.uniform(1e-9, 2e-9, edges), [0, 0]]))
    return E.tocsc(), A.tocsc(), np.eye(A.shape[0], 2, k=2 - A.shape[0])


def at_constant_parameters(reduction):
    """That part of the error estimate, rounded up as it is printed."""
    printed = re.search(r"by (\S+) at constant parameters", repr(reduction))[1]
    return min(1.05 * float(printed), reduction.error_estimate)
