"""Where compiled kernels are kept, and under which key.

numba's own cache looks only at the file that holds a function, so it misses an edit to a callee or a
constant elsewhere. Following imports can miss one too. So the key covers every source file of the package,
except those in layers above the kernel's own, which import-linter forbids it to reach.
"""

import hashlib
import os
import tempfile
from functools import cache
from pathlib import Path

from fabriqp.support.folders import cache_folder

PACKAGE = Path(__file__).parents[1]
#: The upper layers of pyproject.toml's contract, from the top. What is not listed counts for every kernel.
UPPER_LAYERS = (
    *("cli", "bench", "codegen", "apps", "cvxpy", "formats", "sparse", "solver", "cuts"),
    *("engines", "links", "fabric", "search", "proofs", "presolve", "enumeration"),
)


@cache
def kernel_folder() -> Path:
    """Where compiled code is looked for, and kept if the place can be written."""
    return cache_folder(os.environ.get("NUMBA_CACHE_DIR")) / "kernels"


def can_write(folder: Path) -> bool:
    """Whether a file can be made in a folder, which is made if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def source_key(path: Path) -> str:
    """A digest of a module and of all the package's source that it may depend on."""
    layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py") if path.is_relative_to(PACKAGE) else None
    above = UPPER_LAYERS[: UPPER_LAYERS.index(layer)] if layer in UPPER_LAYERS else ()
    digest = hashlib.sha256(path.read_bytes())
    for part in sorted(PACKAGE.iterdir()):
        if part.stem not in above:
            digest.update(_digest(part))
    return digest.hexdigest()[:20]


@cache
def _digest(part: Path) -> bytes:
    files = sorted(part.rglob("*.py")) if part.is_dir() else [part] if part.suffix == ".py" else []
    return b"".join(
        hashlib.sha256(file.relative_to(PACKAGE).as_posix().encode() + file.read_bytes()).digest()
        for file in files
    )
