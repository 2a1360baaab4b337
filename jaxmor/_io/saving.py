"""`save`: choosing the format from the suffix."""

import os

from .._model import System, concrete_system, to_numpy
from .._reduction import Reduction
from .._support import Numbers
from .formats import write_mat, write_npz
from .native import write_native
from .paths import as_path, replacing

_EXPORTS = {".mat": write_mat, ".npz": write_npz}


def save(
    path: str | os.PathLike[str],
    system: System | Reduction,
    *,
    p: Numbers | None = None,
    bases: bool = False,
) -> None:
    """Write a system, or the `.rom` of a `Reduction`, to exactly the file `path`.

    The suffixes `.mat` and `.npz` export plain matrices for other tools, and refuse a system that
    those cannot express. Any other suffix, by convention `.jaxmor`, gives the native format, which
    holds every system exactly, with its names and all that a reduced model remembers. It stores
    your own functions by name, for `load` to ask for.

    If saving fails, an existing file stays as it was. Another program's file from which a model or
    a mesh was read is not replaced.

    A lambda is stored as `lambda`, and functions that share a name as `lambda_1`, `lambda_2`. A
    plain product such as `p[0] * s**2` needs no function. The arrays of a function that is an
    equinox module are not stored. The `data` of `elements` is, if it is arrays in tuples, lists,
    dicts or named tuples; those come back without methods of your own. With `bases`, the file also
    holds the full mass matrix.

    Args:
        p: the parameters at which to export a parametric system.
        bases: store the whole `Reduction`, which `load` then returns. It can `project` and
            `reconstruct`, but not `truncate`, which needs the full model.
    """
    reduction = system if bases and isinstance(system, Reduction) else None
    target, system = as_path(path), concrete_system(system)
    export = _EXPORTS.get(target.suffix.lower())
    if bases and reduction is None:
        raise TypeError("`bases` needs the `Reduction` as `system`. Its `.rom` alone has none.")
    if bases and export is not None:
        raise ValueError(
            f"A {target.suffix} file cannot hold `bases`. Use the suffix .jaxmor, or write `.V` "
            "and `.W` with NumPy or SciPy."
        )
    if export is None and p is not None:
        raise ValueError("`p` is for .mat and .npz files. The native format keeps the parameters.")
    if export is not None and p is None and system.n_parameters:
        raise ValueError(
            f"A {target.suffix} file cannot hold the system's {system.n_parameters} parameter(s). "
            "Fix them with `p`, or keep them in the native format, with the suffix .jaxmor."
        )
    with replacing(target) as file:
        if export is None:
            write_native(file, system, reduction)
        else:
            export(file, to_numpy(system, p))
