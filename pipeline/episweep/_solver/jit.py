"""Numba, set up to cache outside site-packages and to call a model's equations by address.

An address is a plain integer, so one cached solver serves every model, and a call from Python costs
about a microsecond where a typed function argument costs fifty.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from episweep._files import cache_folder, source_digest
from episweep._solver.cache import CheckedCache

F = TypeVar("F", bound=Callable[..., Any])

# Numba notices edits only to a function's own file, and the kernels inline one another across files.
_CACHE = str(cache_folder() / f"numba-{source_digest(Path(__file__).parent)[:16]}")
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


def _cached(compiled: Any, function: Callable[..., Any]) -> Any:
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
    try:
        compiled._cache = CheckedCache(function)
    finally:
        numba.config.CACHE_DIR = previous
    return compiled


def jit(function: F) -> F:
    return cast(F, _cached(numba.njit(**_OPTIONS)(function), function))


def lean(function: F) -> F:
    """For a function that is called often and allocates nothing, so that it need not count references."""
    return cast(F, _cached(numba.njit(_nrt=False, **_OPTIONS)(function), function))


def inner(function: F) -> F:
    """As `lean`, and copied into its caller."""
    return cast(F, _cached(numba.njit(_nrt=False, forceinline=True, **_OPTIONS)(function), function))


def summing(function: F) -> F:
    """As `lean`, and free to add in any order, which lets the processor's vector units do it."""
    options = _OPTIONS | {"fastmath": {"contract", "reassoc"}}
    return cast(F, _cached(numba.njit(_nrt=False, **options)(function), function))


def callback(function: Callable[..., None]) -> Any:
    vector = types.CPointer(types.float64)
    signature = ((types.float64, vector, vector, vector), types.void)
    # numba.cfunc would compile at once, before the cache can be set.
    compiled = _cached(CFunc(function, signature, locals={}, options=dict(_OPTIONS)), function)
    compiled.compile()
    return compiled


def _call(_: Any, address: Any, t: Any, y: Any, p: Any, out: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [ir.DoubleType(), vector, vector, vector])
        data = [context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (2, 3, 4)]
        data[2] = builder.gep(data[2], [arguments[5]])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [arguments[1], *data])
        return context.get_dummy_value()

    return types.void(types.int64, types.float64, y, p, out, types.int64), generate


# call(address, t, y, p, out, offset) runs a callback, which writes from out.flat[offset] on.
call: Callable[[int, float, Any, Any, Any, int], None] = intrinsic(_call)
