"""The one way in which loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

# NaN and infinity keep their meaning: the search marks what it leaves out with -inf.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_compile: Any = partial(numba.njit, fastmath=_FAST_MATH, error_model="numpy")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles at first use, and lets other threads run meanwhile.

    The result is kept beside the source or in the user's cache folder, if either can be written.
    """
    try:
        compiled = _compile(function, cache=True, nogil=True, no_cfunc_wrapper=True)
    except RuntimeError:
        return _compile(function, nogil=True, no_cfunc_wrapper=True)
    if save := getattr(getattr(compiled, "_cache", None), "save_overload", None):

        def save_if_there_is_room(*arguments: Any) -> None:
            with suppress(OSError):  # A full quota costs the next run a compilation, and no more.
                save(*arguments)

        compiled._cache.save_overload = save_if_there_is_room
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a helper that only kernels call."""
    return _compile(function, inline="always")


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """In a kernel, starts to bring `array[index]` into the cache, and does not wait for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        options = [cgutils.int32_t(value) for value in (0, 3, 1)]  # Read, all levels, data.
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in (address, *options)])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, *options])

    return numba.void(array, numba.intp), generate


prefetch: Any = intrinsic(_prefetch)
