"""Keep large work arrays from one solve to the next.

A new thread's allocator has no warm pages, and faulting in a few megabytes takes as long as a small search.
"""

import weakref
from collections import deque
from contextlib import suppress

import numpy as np

from fabriqp.compiled.structs import LINE, Singles

#: So many arrays are kept, of at most so many bytes each.
KEPT, LARGEST = 8, 16 << 20
_SPARES: deque[Singles] = deque(maxlen=KEPT)


def lend_singles(length: int, borrower: object) -> Singles:
    """An array that starts on a cache line, and may hold old numbers. It returns when the borrower dies."""
    array = np.zeros(0, np.float32)
    with suppress(IndexError):
        while len(array) < length:
            array = _SPARES.pop()
    if len(array) < length:
        array = np.zeros(length + 2 * LINE, np.float32)
        array = array[-array.ctypes.data % (8 * LINE) // array.itemsize :]
    if array.nbytes <= LARGEST:
        weakref.finalize(borrower, _SPARES.append, array)
    return array[:length]
