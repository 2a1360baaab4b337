"""Passivity: whether the full model has it, and giving it to a reduced one."""

import dataclasses

import numpy as np

from ..._model import System, is_passive, passivity_shortfall
from ..surrogate import ProjectedModel, norms
from .base import Constraint
from .poles import can_split

_TESTED_UNASKED = 200
"""Up to this order, the exact test costs little beside the reduction."""


def _is_passive_by_structure(model: ProjectedModel) -> bool:
    """Whether the matrices store and lose energy, and the outputs pair with the inputs."""
    system = model.full.system
    if system.n_inputs != system.n_outputs or model.degree not in (1, 2):
        return False
    blocks, s, p = model.blocks(np.empty(0)), np.array([1j, 2.0]), np.zeros((2, 0))
    B, C = model.port(False, s, p), model.port(True, s, p)
    paired = B * s[:, None, None] ** (model.degree - 1)
    gain = np.vdot(paired, C).real / np.vdot(paired, paired).real
    if not (gain > 0 and np.linalg.norm(C - gain * paired) <= 1e-12 * np.linalg.norm(C)):
        return False
    for power, block in enumerate(blocks):
        limit = 1e-11 * np.linalg.norm(block)
        stores = power != len(blocks) - 2
        if stores and np.linalg.norm(block - block.conj().T) > limit:
            return False
        if np.linalg.eigvalsh(block + block.conj().T)[0] < -limit:
            return False
    return True


def refuse_active(
    model: ProjectedModel, omega: np.ndarray, responses: np.ndarray, error: float
) -> None:
    """Raise if these responses of the full model show that it gives out energy."""
    D = model.full.system.D
    H = responses + (0 if D is None else np.asarray(D(0.0)))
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
        for _ in range(12):
            shortfall = passivity_shortfall(model.linear_system()) if self.required else 0
            if shortfall in (0, np.inf) or not self.may_shift:
                return None if shortfall else model
            added = 1.05 * shortfall * np.eye(model.full.system.n_inputs)
            constant = added if model.constant is None else model.constant + added
            model = dataclasses.replace(model, constant=constant)
        return None

    def describe(self, rom: System) -> dict[str, str]:
        if self.required:
            return {"passivity": "passive"}
        model = self.surrogate
        if rom.order > _TESTED_UNASKED or not (
            can_split(model) and _is_passive_by_structure(model)
        ):
            return {}
        lost = "NOT passive, unlike the full model; `keep` can ask for it"
        return {"passivity": "passive, like the full model" if is_passive(rom) else lost}
