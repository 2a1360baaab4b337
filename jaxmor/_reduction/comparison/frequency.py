"""The error of each transfer function over frequency and parameter."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model import System, read_system, sample_checked
from ..._support import AnyArray, Numbers, complex_dtype, is_traced, namespace, ratio, to_device
from ..points import Points
from ..result import Reduction
from ..subspaces import DifferentiableSVD
from .pairs import TransferFunction, functions_of, read_grid, read_rom, table


class FrequencyError(eqx.Module):
    """The result of `frequency_error`. The keys are `"F_L"`, `"F_H2"`, `"F_N1"` and so on."""

    errors: dict[str, Float[Array, "*samples points"]]
    """The spectral norm of the difference, over the function's peak."""
    peaks: dict[str, Float[AnyArray, ""]]

    @property
    def max(self) -> AnyArray:
        """The largest of all `errors`."""
        xp = namespace(self)
        return xp.stack([xp.asarray(error).max() for error in self.errors.values()]).max()

    def __repr__(self) -> str:
        if is_traced(self):
            return "FrequencyError(traced)"
        rows = [
            (name, f"{x.max():.2e}", f"{(x**2).mean() ** 0.5:.2e}", f"{self.peaks[name]:.3g}")
            for name, x in self.errors.items()
        ]
        return table(("function", "max / peak", "rms / peak", "peak"), rows)


def spectral_norm(values: AnyArray) -> AnyArray:
    """Of each matrix along the last two axes."""
    if not is_traced(values):
        return np.asarray(np.linalg.matrix_norm(np.asarray(values), ord=2))
    # `DifferentiableSVD` keeps LAPACK from being called on a batch.
    largest = jnp.vectorize(lambda x: DifferentiableSVD(x).values[0], signature="(q,m)->()")
    return largest(values)


def error_over_peak(exact: AnyArray, reduced: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The error of each matrix over the peak of `exact`, and that peak."""
    xp = namespace(exact, reduced)
    peak = spectral_norm(exact).max()
    return ratio(spectral_norm(xp.asarray(exact) - xp.asarray(reduced)), peak), peak


def on_diagonal(system: System, function: TransferFunction, s: AnyArray, p: AnyArray) -> AnyArray:
    """The values at `(s, ..., s)` for paired rows of `s` and `p`."""
    slots = namespace(s).asarray(s, complex_dtype())[:, None].repeat(function.slots, axis=1)
    return sample_checked(system, function.kind, slots, p)


def frequency_error(
    system: System, rom: System | Reduction, s: Numbers | Points, p: Numbers | None = None
) -> FrequencyError:
    """Compare every transfer function of two systems; the nonlinear ones at `(s, ..., s)`.

    Args:
        rom: a `System` or a `Reduction`.
        s: complex frequencies such as `1j * omega`, or a `Points` with its paired parameters.
        p: a parameter vector, or several as rows, which add a leading axis to the errors.
    """
    system = read_system(system)
    rom = read_rom(system, rom)
    s, p, shape = read_grid(s, p, system, rom)
    errors = {}
    peaks = {}
    for function in functions_of(system, rom):
        values = (on_diagonal(model, function, s, p) for model in (system, rom))
        error, peaks[function.name] = error_over_peak(*values)
        errors[function.name] = to_device(error.reshape(shape))
    return FrequencyError(errors, peaks)
