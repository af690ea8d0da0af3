"""Which program is running."""

import hashlib
from functools import cache
from pathlib import Path


@cache
def source_digest() -> str:
    """Tells apart two checkouts that bear the same version number."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
        digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
