"""Prints pip constraints that pin each dependency of the product to the lower bound that pyproject.toml states."""

import tomllib
from pathlib import Path

_FOR_DEVELOPERS = ("test", "lint", "bench")


def constraints(pyproject: str) -> list[str]:
    project = tomllib.loads(pyproject)["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name not in _FOR_DEVELOPERS]
    pins = []
    for requirement in (each for group in [project["dependencies"], *extras] for each in group):
        name, _, bound = requirement.partition(">=")
        if not bound:
            raise SystemExit(f"pyproject.toml: {requirement} has no lower bound. Add one, as in {name}>=1.0.")
        pins.append(f"{name.partition('[')[0]}=={bound}")  # a constraint may name no extra
    return pins


if __name__ == "__main__":
    print(*constraints(Path("pyproject.toml").read_text()), sep="\n")
