"""Functions that only kernels call.

numba optimises every jitted function and turns it into machine code, along with its own copy of all that
it calls, so a deep stack of small functions is compiled many times over. A routine stops at LLVM's
intermediate form, and is built only as part of the kernels that reach it.
"""

from collections.abc import Callable
from functools import cache, partial
from opcode import opmap
from typing import Any, TypeVar, overload

from numba import TypingError, types
from numba.extending import lower_builtin

from fabriqp.compiled import internals
from fabriqp.compiled.jit import SETTINGS
from fabriqp.compiled.structs import MATRIX, Matrix, Singles
from fabriqp.support.arrays import Floats, Ints

Function = TypeVar("Function", bound=Callable[..., Any])

_TYPES: dict[Any, types.Type] = {
    None: types.none,
    bool: types.boolean,
    int: types.int64,
    float: types.float64,
    Floats: types.CPointer(types.float64),
    Ints: types.CPointer(types.int64),
    Singles: types.CPointer(types.float32),
    Matrix: MATRIX,
}


def name_type(annotation: Any, numba_type: types.Type) -> None:
    """Let routines use one more annotation."""
    _TYPES[annotation] = numba_type


def _annotated_types(function: Callable[..., Any]) -> list[types.Type]:
    return [
        _TYPES.get(kind) or getattr(kind, internals.TYPE_ATTRIBUTE)
        for kind in function.__annotations__.values()
    ]


@cache
def compile_now(*kernels: Any) -> None:
    """Compile or load kernels that are seldom called, so that no later solve stalls on them."""
    for kernel in () if SETTINGS.DISABLE_JIT else kernels:
        kernel.compile(tuple(_annotated_types(kernel.py_func)[:-1]))


def declare(function: Callable[..., Any], lower: Callable[..., Any]) -> None:
    """Let kernels call a function, typed by its annotations. ``lower`` emits the call."""
    *parameters, result = _annotated_types(function)

    def signature_for(arguments: Any, keywords: Any) -> Any:
        if len(arguments) != len(parameters) or keywords:
            return None
        for name, given, declared in zip(function.__annotations__, arguments, parameters, strict=False):
            _refuse_truncation(given, declared, f"the argument {name} of {function.__qualname__}")
        return result(*parameters)

    internals.type_calls(function, signature_for)
    lower_builtin(function, *parameters)(lower)


def _refuse_truncation(given: types.Type, declared: types.Type, what: str) -> None:
    """numba would convert a float to the declared integer without a word."""
    if isinstance(given, types.Float) and isinstance(declared, types.Integer):
        raise TypingError(f"{what} is declared int but is given a float; convert it with int()")


def routine(function: Function) -> Function:
    """Make a function of structs, their vectors and scalars callable from kernels and other routines."""
    if opmap["RAISE_VARARGS"] in function.__code__.co_code[::2]:
        raise TypeError(
            f"the routine {function.__qualname__} cannot raise or assert; return a status instead"
        )

    @cache
    def translate(signature: Any) -> internals.Translation:
        translation = internals.Translation(function, signature.args, signature.return_type)
        for returned in translation.returned_types():
            _refuse_truncation(returned, signature.return_type, f"the result of {function.__qualname__}")
        return translation

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return translate(signature).call(context, builder, arguments)

    declare(function, lower)
    return function


@overload
def subroutine(function: Function, /) -> Function: ...
@overload
def subroutine(*, fastmath: bool) -> Callable[[Function], Function]: ...
def subroutine(function: Any = None, /, *, fastmath: bool = False) -> Any:
    """A routine that is typed by its calls. It may take arrays and tuples, and raise, but not allocate."""
    if function is None:
        return partial(subroutine, fastmath=fastmath)
    translate = cache(partial(internals.Translation, function, fastmath=fastmath))

    def signature_for(arguments: Any, keywords: Any) -> Any:
        return None if keywords else translate(tuple(map(types.unliteral, arguments))).signature

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return translate(signature.args).call(context, builder, arguments, may_raise=True)

    internals.type_calls(function, signature_for)
    lower_builtin(function, types.VarArg(types.Any))(lower)
    return function
