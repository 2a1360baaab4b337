"""Passivity: whether the full model has it, and giving it to a reduced one."""

import dataclasses

import numpy as np

from ..._model import System, is_passive, passivity_shortfall, tabulate
from ..surrogate import ProjectedModel, norms
from .base import Constraint
from .dissipation import dissipates
from .poles import can_split

_TESTED_UNASKED = 200
"""Up to this order, the exact test costs little beside the reduction."""


def _is_passive_by_structure(model: ProjectedModel, gains: np.ndarray, samples: np.ndarray) -> bool:
    """Whether the matrices store and lose energy, and the outputs pair with the inputs."""
    system = model.full.system
    if system.n_inputs != system.n_outputs or not model.degree or not dissipates(model, gains):
        return False
    s = np.array([1j, 2.0])
    for p in samples:
        at = np.tile(p, (len(s), 1))
        B = model.port(False, s, at)
        C = model.port(True, s, at)
        # The output that pairs with a force is the velocity. C must be a positive multiple of it.
        paired = B * s[:, None, None] ** (model.degree - 1)
        gain = max(np.vdot(paired, C).real, 0) / (np.vdot(paired, paired).real or 1)
        if paired.any() and np.linalg.norm(C - gain * paired) > 1e-12 * np.linalg.norm(C):
            return False
    return True


def _feedthroughs(system: System, s: np.ndarray, p: np.ndarray) -> np.ndarray:
    if system.D is None:
        return np.zeros((len(s), system.n_outputs, system.n_inputs))
    matrices = np.stack([np.asarray(x.dense()) for x in system.D.matrices])
    return np.tensordot(tabulate(system.D.coefficients, s, p), matrices, 1)


def refuse_unstructured(model: ProjectedModel, gains: np.ndarray, samples: np.ndarray) -> None:
    """Raise unless every Galerkin projection is passive at every parameter."""
    D = _feedthroughs(model.full.system, np.ones(len(samples)), samples)
    active = np.linalg.eigvalsh(D + D.conj().mT)[:, 0] < -1e-12 * norms(D)
    if active.any() or not _is_passive_by_structure(model, gains, samples):
        raise ValueError(
            "`keep` cannot be 'passivity': there is no exact test over a box, so with parameters "
            "the matrices must show it. Throughout the box, E, or M and K, must be symmetric and "
            "semidefinite, -A or the damping must lose energy, and C, or Cv, must be B transposed."
        )


def refuse_active(
    model: ProjectedModel, omega: np.ndarray, responses: np.ndarray, error: float
) -> None:
    """Raise if these responses of the full model show that it gives out energy."""
    if model.full.system.n_parameters:
        return  # `refuse_unstructured` has asked for more.
    H = responses + _feedthroughs(model.full.system, np.zeros(1), np.zeros((1, 0)))
    lowest = np.linalg.eigvalsh(np.nan_to_num(H + H.conj().mT))[:, 0] / 2
    excess = -lowest - 10 * error - 1e-8 * norms(H)
    if excess.max() > 0:
        raise ValueError(
            f"`keep` cannot be 'passivity': the full model is not passive. At "
            f"{omega[excess.argmax()]:.4g} rad/s the Hermitian part of its response has the "
            f"eigenvalue {lowest[excess.argmax()]:.3g}."
        )


@dataclasses.dataclass(frozen=True)
class Passivity(Constraint):
    """A passive model has a positive real transfer function, so `H + H^H >= 0` on the axis."""

    surrogate: ProjectedModel
    required: bool
    may_shift: bool
    """Whether a feedthrough may be added, which moves the static gain."""

    def enforce(self, model: ProjectedModel) -> ProjectedModel | None:
        """With the least feedthrough that makes it passive. Since the full model is, that is no
        more than the error, which it so doubles at most."""
        if model.full.system.n_parameters:
            return model  # It is a Galerkin projection of one that is passive by its structure.
        if not self.required:
            return model
        for _ in range(12):
            shortfall = passivity_shortfall(model.linear_system())
            if shortfall == 0:
                return model
            if shortfall == np.inf or not self.may_shift:
                return None
            added = 1.05 * shortfall * np.eye(model.full.system.n_inputs)
            constant = added if model.constant is None else model.constant + added
            model = dataclasses.replace(model, constant=constant)
        return None

    def describe(self, rom: System) -> dict[str, str]:
        if self.required:
            return {"passivity": "passive"}
        surrogate = self.surrogate
        if rom.order > _TESTED_UNASKED or not can_split(surrogate):
            return {}
        no_parameters = np.zeros((1, 0))
        gains = surrogate.full.kappa(np.ones(1), no_parameters)
        if not _is_passive_by_structure(surrogate, gains, no_parameters):
            return {}
        if is_passive(rom):
            return {"passivity": "passive, like the full model"}
        return {"passivity": "NOT passive, unlike the full model; `keep` can ask for it"}
