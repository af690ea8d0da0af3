"""A caveat becomes the sentence that a row stores, with only the advice that the row's user can follow."""

from dataclasses import MISSING, Field, fields, is_dataclass

from raresim_cli.estimators.contract import Method
from raresim_cli.estimators.registry import METHOD_NAMES, method_class
from raresim_cli.model.caveats import Caveat, Kind
from raresim_cli.model.problems import Problem

_FORMER_NOT_PRECISE = "short of the precision asked for."
"""How one such warning ends in results that were stored before it bore its kind."""


def sentence(caveat: Caveat, problem: Problem, used: Method, algorithm: str | None) -> str:
    """Without advice to use the method or the algorithm that gave the caveat, or a method that would refuse."""

    def advise(name: str) -> str | None:
        if name not in METHOD_NAMES:
            return name
        method = _with_default_options(name, problem)
        if method is None or method == used or _refuses(method, problem):
            return None
        if name == used.name:
            return f"{name} with its default options"
        return None if name == algorithm else name

    return str(caveat.narrowed(advise))


def stored_kind(text: str) -> Kind:
    """The kind of a warning that was read back from a result."""
    if text.endswith(_FORMER_NOT_PRECISE):
        return Kind.NOT_PRECISE
    return next((kind for kind in Kind if text.startswith(f"{kind.value}: ")), Kind.OTHER)


def _refuses(method: Method, problem: Problem) -> bool:
    try:
        return bool(method.refusal(problem))
    except Exception:  # a fault in a method that was not asked for must not cost the run its rows
        return True


def _with_default_options(name: str, problem: Problem) -> Method | None:
    method = method_class(name, problem.command)
    if method is None:
        return None
    options: list[Field[object]] = list(fields(method)) if is_dataclass(method) else []
    required = any(option.default is MISSING and option.default_factory is MISSING for option in options)
    return None if required else method()
