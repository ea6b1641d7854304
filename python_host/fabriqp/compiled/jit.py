"""Compile kernels with numba, once for each machine and version of their source."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, overload

import numba

from fabriqp.compiled import ahead, internals
from fabriqp.compiled.cache import can_write, kernel_folder, source_key

Function = TypeVar("Function", bound=Callable[..., Any])

#: numba's settings, which it makes at run time.
SETTINGS: Any = numba.config
#: The kernels that this process did not find in the cache.
COMPILED: list[str] = []


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """``numba.njit`` with a safe cache. Division by zero gives an infinity or NaN, as in NumPy."""
    if function is None:
        return partial(kernel, **options)
    if SETTINGS.DISABLE_JIT:
        return function
    defaults: dict[str, Any] = {"error_model": "numpy", "nogil": True, **internals.CALLED_DIRECTLY}
    dispatcher = numba.njit(**defaults | options)(function)
    internals.cache_in(dispatcher, _folder_for, on_miss=partial(_note_miss, function))
    return dispatcher


#: A kernel that allocates nothing, and so need not count references to each array of each tuple it passes on.
borrowing_kernel = kernel(**internals.UNCOUNTED_REFERENCES)


def slow_kernel(function: Function) -> Function:
    """An annotated kernel that every solve needs, and that a second process compiles meanwhile."""
    ahead.SLOW.append(function)
    return kernel(function)


def _folder_for(file: str) -> Path:
    checked = "-checked" if SETTINGS.BOUNDSCHECK else ""
    return kernel_folder() / f"{source_key(Path(file))}-{numba.__version__}{checked}"


def _note_miss(function: Callable[..., Any]) -> bool:
    """True if another process may have compiled the function meanwhile."""
    if not COMPILED:
        writable = can_write(kernel_folder())
        if writable and function not in ahead.SLOW:
            ahead.start(kernel_folder())
        later = (
            "later runs will not need to"
            if writable
            else f"so will every run, since {kernel_folder()} cannot be written: set FABRIQP_CACHE_DIR"
        )
        print(f"fabriqp: compiling the solver for this machine; {later}", file=sys.stderr)
    COMPILED.append(f"{function.__module__}.{function.__qualname__}")
    return function in ahead.SLOW[:1] and ahead.wait()
