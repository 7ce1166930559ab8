"""SciPy's BLAS and LAPACK for compiled loops. Its Python wrappers would copy, and hold the GIL.

A matrix is a flat array that begins at its first entry, in Fortran's order. Loops receive the
routines' addresses as an argument, since an address compiled into a loop could not be cached.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from kfpde.kernels.compiled import intrinsic

GEMM, GEMV, SYRK, TRSM, TRSV, POTRF = range(6)
LOWER, RIGHT, PLAIN, TRANSPOSED = map(ord, "LRNT")


@functools.cache
def routines() -> np.ndarray:
    """The addresses, in the order of the constants above."""
    names = [("blas", name) for name in ("dgemm", "dgemv", "dsyrk", "dtrsm", "dtrsv")]
    names.append(("lapack", "dpotrf"))
    found = [get_cython_function_address(f"scipy.linalg.cython_{a}", b) for a, b in names]
    return np.array(found, dtype=np.uintp)


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a routine with a tuple of arrays and numbers, all by reference."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        given = cgutils.unpack_tuple(builder, values[1])
        for kind, value in zip(signature.args[1], given, strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                # Numba's platforms are little-endian: an int64 also reads as an int or a letter.
                wide = types.float64 if isinstance(kind, types.Float) else types.int64
                value = context.cast(builder, value, kind, wide)
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(values[0], routine.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(address, arguments), generate
