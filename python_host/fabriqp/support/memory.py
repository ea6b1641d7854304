"""Make a lack of memory a MemoryError. OpenBLAS would retry for ever, and LLVM would abort."""

import numpy as np
from scipy.linalg import blas

#: Enough for the buffers of NumPy's and SciPy's BLAS, and for loading the kernels.
_HEADROOM = 128 << 20
#: OpenBLAS multiplies smaller matrices without its buffer.
_BUFFERED = 128


def claim_headroom() -> None:
    """Call this after a large allocation. Each BLAS keeps the buffer that it takes here."""
    np.empty(_HEADROOM, np.uint8)
    square = np.ones((_BUFFERED, _BUFFERED))
    blas.dgemm(1.0, square, square @ square)
