"""Which program made a result."""

import hashlib
import platform
from functools import cache
from pathlib import Path

import numpy as np
import scipy

import raresim_cli


def versions() -> dict[str, str]:
    return {
        "raresim": raresim_cli.__version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }


@cache
def source_digest() -> str:
    """Tells apart two checkouts that bear the same version number."""
    root, digest = Path(raresim_cli.__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
        digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
