"""The specs that `init` prints: a starter for each command, and the examples of configs/."""

import json
import re
from pathlib import Path

from raresim_cli.spec.errors import Fault, SpecError
from raresim_cli.spec.scalars import choose
from raresim_cli.spec.starters import STARTERS

_PACKAGE = Path(__file__).parent.parent
_DATA_FILE = re.compile(r"(?<=\bfile: )data/[\w./-]+")


def example_paths() -> dict[str, Path]:
    """A wheel holds configs/ inside the package; in a clone it lies beside it."""
    folder = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"), key=lambda path: path.stem)}


def spec_text(name: str) -> str:
    """An example names its data files in full, so that it runs wherever it is saved."""
    paths = example_paths()
    try:
        name = choose(Path(name).stem if name.endswith(".yaml") else name, [*STARTERS, *paths], "command or example")
    except Fault as fault:
        remedy = str(fault).partition(" Choose")[0]
        raise SpecError(f"{remedy} The commands are {', '.join(STARTERS)}; see also `raresim list examples`.") from None
    if name in STARTERS:
        return STARTERS[name]
    folder, text = paths[name].parent, paths[name].read_text(encoding="utf-8")
    return _DATA_FILE.sub(lambda found: json.dumps((folder / found[0]).as_posix(), ensure_ascii=False), text)
