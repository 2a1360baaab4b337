"""Hints for XLA on a CPU, where small programs spend their time compiling and dispatching."""

import functools
import re
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import PyTree

from .arrays import is_eager
from .devices import platform
from .threads import core_count

F = TypeVar("F", bound=Callable[..., Any])
Options = tuple[tuple[str, Any], ...]

_SKIPPED_PASSES = (
    # Each core already has a chunk of its own, so splitting an operation only adds waiting.
    "cpu-parallel-task-assigner",
    # These two break a few fused kernels into many, and each takes milliseconds to compile.
    "while-loop-invariant-code-motion",
    "tree_reduction_rewriter",
    # This one removes `optimization_barrier` before the fusions that it is there to stop.
    "cse_barrier_expander",
)
_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
    "xla_cpu_experimental_ynn_fusion_type": "",  # Its kernels split themselves over the cores.
    # A third off the compile time. A lower optimization level would save more, but runs slower.
    "xla_cpu_parallel_codegen_split_count": 2 * core_count(),
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
_NEEDS_LIBRARY = re.compile(
    r"callback|debug|ffi|scatter.|sort|top_k|fft|conv_|solve|cholesky|svd|^(lu|qr|eig|geq|schur)"
)


def _raise_from_host(text: str) -> None:
    """XLA turns a callback's exception into text. These two must reach the user as they were."""
    for kind in (MemoryError, KeyboardInterrupt):
        for message in re.findall(rf"^{kind.__name__}:? ?(.*)$", text, re.MULTILINE)[-1:]:
            raise kind(message) from None


def _is_accepted(options: Options) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _known_options() -> Options:
    """XLA retires options without notice, so an empty program tries them first."""
    options = tuple(_OPTIONS.items())
    if _is_accepted(options):
        return options
    return tuple(option for option in options if _is_accepted((option,)))


def quick_jit(
    *static: int, only: str = "", hoists: bool = True
) -> Callable[[Callable[..., PyTree]], Callable[..., PyTree]]:
    """`jax.jit` with these static arguments. Only an outermost program can take options.

    It takes those whose names contain `only`. XLA makes one kernel of a tiny loop, and fails if
    that holds a barrier; without `hoists` it leaves such loops alone.
    """

    def decorate(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        plain = jax.jit(function, static_argnums=static)

        @functools.cache
        def with_options() -> Callable[..., PyTree]:
            options = {name: value for name, value in _known_options() if only in name}
            if not hoists and "xla_disable_hlo_passes" in options:
                options["xla_disable_hlo_passes"] += ",small-while-loop-hoisting"
            return jax.jit(function, static_argnums=static, compiler_options=options)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            is_outermost = platform() == "cpu" and is_eager(arguments)
            compiled = with_options() if is_outermost else plain
            try:
                return compiled(*arguments)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                _raise_from_host(str(error))
                raise

        return call

    return decorate


def jittable(method: F) -> F:
    """Bind a method so that `jax.jit(system.method)` works: equinox's own binding is unhashable."""

    def bind(self: Any) -> Any:
        return functools.update_wrapper(
            functools.partial(method, self), types.MethodType(method, self)
        )

    return cast(F, property(bind, doc=method.__doc__))


def kernel_hint(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Ask XLA's CPU backend to compile a call as one kernel. Other backends ignore it.

    Without the hint, each operation in a loop is dispatched on its own, which is about five times
    slower for a tiny body. The arguments must carry no derivative, and XLA aborts unless the
    function uses every one of them.
    """

    def body(*arguments: PyTree) -> PyTree:
        # Calls within would inherit the hint, and then not be fused.
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            return function(*arguments)

    # XLA would copy a constant into the kernel, and leave its parameter unused.
    arguments = jax.lax.optimization_barrier(arguments)
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(body)(*arguments)


def one_kernel(function: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    """`kernel_hint` for any closure, in a program that is compiled by `quick_jit`.

    A function that needs XLA's run-time library is called as it is.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    given = [*traced.consts, *jax.tree.leaves(argument)]
    if any(_NEEDS_LIBRARY.search(name) for name in _primitives(traced.jaxpr)):
        return function(argument)

    def body(arrays: list[Any]) -> PyTree:
        values = [jnp.zeros_like(x) if a is None else a for a, x in zip(arrays, given)]
        count = len(traced.consts)
        results = jax.core.eval_jaxpr(traced.jaxpr, values[:count], *values[count:])
        # One entry of each argument is returned too, so that none is unused.
        return results, [a.ravel()[:1] for a in arrays if a is not None]

    both = kernel_hint(body, [jnp.asarray(x) if jnp.size(x) else None for x in given])
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.lax.optimization_barrier(both)[0])


def _primitives(jaxpr: Jaxpr) -> Iterator[str]:
    for line in jaxpr.eqns:
        yield line.primitive.name
        for inner in jaxprs_in_params(line.params):
            yield from _primitives(inner)
