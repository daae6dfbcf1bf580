"""Hints to the compiler that numba has no words for. They work only inside kernels."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils

_CACHE_LINE = 64  # bytes
_PREFETCHED_LINES = 7


@numba.extending.intrinsic  # type: ignore[untyped-decorator]
def local_copy(_: Any, record: Any) -> Any:
    """A copy on the stack. Nothing else can point to it, so its fields can live in registers."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        place = cgutils.alloca_once(builder, context.get_data_type(record))
        place.align = 8
        cgutils.raw_memcpy(builder, place, arguments[0], cgutils.intp_t(record.size), 1)
        return place

    return record(record), generate


@numba.extending.intrinsic  # type: ignore[untyped-decorator]
def copy_back(_: Any, target: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        cgutils.raw_memcpy(builder, *arguments, cgutils.intp_t(target.size), 1)
        return context.get_dummy_value()

    return numba.none(target, source), generate


@numba.extending.intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, record: Any) -> Any:
    """Start to load the head of a record that will be needed soon."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        word, start = cgutils.int32_t, builder.bitcast(arguments[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(_PREFETCHED_LINES):
            address = builder.gep(start, [word(line * _CACHE_LINE)])
            builder.call(hint, [address, word(1), word(3), word(1)])  # to write, keep, data
        return context.get_dummy_value()

    return numba.none(record), generate
