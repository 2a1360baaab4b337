"""`reduce` on the rod and the chain, beside SciPy."""

import functools

import jax
import numpy as np

import jaxmor as jm
from experiments import EXPERIMENTS, Experiment, matrices

from . import scipy_reduce
from .harness import Case, Job

ORDER = 10
PROBES = 1j * np.geomspace(0.03, 30, 25)
KAPPA = {
    "rod": lambda s, p: [s, -1, p, -p * np.exp(-s)],
    "chain": lambda s, p: [s * s, s, 1],
}


def sample(experiment: Experiment) -> dict:
    """The same points and directions for every side."""
    points, system, random = experiment.points, experiment.system, np.random.default_rng(0)
    b, c = (
        random.standard_normal((len(points), k)) if k > 1 else np.ones((len(points), 1))
        for k in (system.n_inputs, system.n_outputs)
    )
    p = None if points.p is None else np.asarray(points.p)[:, 0]
    return {"sigma": np.asarray(points.sigma), "p": p, "b": b, "c": c}


def ours(name: str) -> Job:
    experiment = EXPERIMENTS[name]
    system, points = experiment.system, jm.Points(**sample(experiment))
    return Job(
        lambda: jax.block_until_ready(
            jm.reduce(system, points, ORDER, galerkin=experiment.galerkin)
        ),
        lambda result: np.asarray(result.rom.transfer(PROBES, experiment.parameters[-1])),
    )


def theirs(name: str, solver: object, literal: bool = False) -> Job:
    experiment = EXPERIMENTS[name]
    system, points = experiment.system, sample(experiment)
    if points["p"] is None:
        points["p"] = [None] * experiment.count
    model = scipy_reduce.Bilinear(
        KAPPA[name],
        matrices(system),
        [terms[0].forms[0].factors[0].to_host() for terms in system.N],
        *(total.matrices[0].to_host() for total in (system.B, system.C)),
    )
    return Job(
        lambda: scipy_reduce.reduce(model, points, ORDER, experiment.galerkin, solver, literal),
        lambda rom: np.stack([rom.transfer(s, experiment.parameters[-1]) for s in PROBES]),
    )


def case(name: str, title: str) -> Case:
    peer = functools.partial(theirs, name)
    sides = {
        "jaxmor": functools.partial(ours, name),
        "SciPy, splu": functools.partial(peer, scipy_reduce.by_splu),
        "SciPy, LAPACK gttrf": functools.partial(peer, scipy_reduce.by_lapack),
        "literal Algorithm 1": functools.partial(peer, scipy_reduce.by_splu, literal=True),
    }
    return Case(title, sides, limit=1e-6)


CASES = {
    "reduce-rod": case("rod", "`reduce`, rod: n = 5000, 1000 points, r = 10"),
    "reduce-chain": case("chain", "`reduce`, chain: n = 1000, 1000 points, r = 10"),
}
