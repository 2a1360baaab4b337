"""Taking the rounding of CalculiX's printed digits out of a stiffness matrix.

A shell's stiffness through its thickness t exceeds that in bending by `(L / t)^4`. Rounded to 14
digits, it acts like springs to the ground, which move the frequencies by 2% at `L / t = 1000`. But
a rigid translation causes no force. So the force that is left for one is such a spring, and is
subtracted from its node's diagonal block.
"""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool

from ..variables import DIRECTIONS, Labels

_PRINTED = 1e-13
"""A larger force, over the sum of the sizes of its parts, comes from a support."""

_AXES = np.arange(1, 4)


def without_grounding(K: sp.sparray, labels: Labels, moves: Bool[np.ndarray, " n"]) -> sp.csr_array:
    """`moves` marks the rows that are displacements, and not rotations or an element's own modes.

    No entry changes by more than the rounding of its row, even where that mark is wrong.
    """
    K = sp.csr_array(K)
    nodes, directions = np.divmod(labels, DIRECTIONS)
    translations = ((directions[:, None] == _AXES) & moves[:, None]).astype(float)
    forces = K @ translations
    sizes = abs(K) @ translations.sum(axis=1)
    is_rounding = abs(forces) <= _PRINTED * sizes[:, None]
    # The nodes into which a shell's has been turned share its label, and follow each other.
    is_first = np.r_[True, (np.diff(nodes) != 0) | (np.diff(directions) <= 0)]
    owners = np.cumsum(is_first)
    rows, axes = np.nonzero(translations)
    own_rows = np.full((owners[-1] + 1, len(_AXES)), -1)
    own_rows[owners[rows], axes] = rows
    partners = own_rows[owners]
    taken = is_rounding & moves[:, None] & (partners >= 0)
    springs = sp.csr_array((forces[taken], (taken.nonzero()[0], partners[taken])), shape=K.shape)
    return K - (springs + springs.T) / 2
