"""Faults in the input, and the messages that name their place and remedy."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from types import TracebackType
from typing import Any

from raresim_cli.model.errors import ModelError, NumericalFailure

Key = tuple[str | int, ...]
_MOST_FAULTS = 12
"""Tuning: it trades a full account of a bad spec against the time and the lines that it takes."""
_MEANT = {
    "mu loc average center centre": "mean loc",
    "sigma std stdev stddev std_dev standard_deviation": "sd cov",
    "lambda lam λ": "rate scale noncentrality shape mean",
    "scale": "sd minimum shape mean",
    "theta": "scale twist",
    "meanlog": "mu",
    "sdlog s": "sigma",
    "alpha k a": "shape df a",
    "dof nu k": "df",
    "n size": "trials copies",
    "prob probability": "p probabilities",
    "probs p weights": "probabilities weights",
    "min minimum lower lo a": "low minimum",
    "max maximum upper hi b limit cap": "high",
    "covariance": "cov",
    "frequency": "count",
    "path filename csv": "file",
    "dist law model step": "distribution of",
    "steps n_steps horizon": "n",
    "iterations trials runs n_samples num_samples simulations": "samples",
    "algorithm estimator": "methods",
    "start": "from",
    "stop end": "to",
    ">= ≥ => ge geq gte min threshold": "at_least",
    "> gt greater greater_than over exceeds": "above",
    "<= ≤ =< le leq lte max": "at_most",
    "< lt less less_than under": "below",
    "or union": "any_of",
    "chi2 chisq": "chi_squared",
    "mvn mvnormal": "multivariate_normal",
    "nbinom negbin": "negative_binomial",
    "mc crude plain monte_carlo": "naive",
    "is importance_sampling": "oet",
}
"""Words that people guess, and what they mean by them, the likeliest first. No spelling rule would find these."""


class SpecError(ValueError):
    """A bad spec, option or data file. Its text is the whole message: file, line, key, cause and remedy."""


class Fault(ValueError):
    """A fault on its way up to `load_plan`, which adds the file and the line."""

    def __init__(self, message: str, *key: str | int, line: int | None = None) -> None:
        super().__init__(message)
        self.key: Key = key
        self.line = line
        self.others: list[Fault] = []
        """Those that were found with it."""

    @property
    def all(self) -> list["Fault"]:
        return [self, *self.others]

    @property
    def ends_reading(self) -> bool:
        """Whether to look for no more: past a limit on size, reading must stop at once."""
        return len(self.all) >= _MOST_FAULTS or any("limit of" in str(fault) for fault in self.all)


def together(faults: Iterable[Fault]) -> Fault:
    """The first, with the others in tow."""
    first, *others = {(each.key, str(each)): each for fault in faults for each in fault.all}.values()
    for fault in others:
        fault.others = []
    first.others = others
    return first


class Under:
    """A context that files the faults raised in it, and the model's errors, under a key."""

    def __init__(self, *key: str | int) -> None:
        self.key = key

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if isinstance(error, Fault):
            for fault in error.all:
                fault.key = self.key + fault.key
        elif isinstance(error, ModelError):
            raise Fault(str(error), *self.key, *split_key(error.key)) from None
        elif isinstance(error, NumericalFailure):
            raise Fault(str(error), *self.key) from None


def split_key(dotted: str) -> Key:
    """`a.0.b` or `a[0].b` as its parts."""
    parts = dotted.replace("[", ".").replace("]", "").split(".")
    return tuple(int(part) if part.isdecimal() and len(part) < 10 else part for part in parts if part)


def join_key(key: Key) -> str:
    return ".".join(map(str, key))


def shown(value: Any) -> str:
    """A value as a message quotes it."""
    if isinstance(value, dict | list):
        return "a mapping" if isinstance(value, dict) else "a list"
    if value is None or isinstance(value, bool):
        return "an empty value" if value is None else str(value).lower()
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def meaning(word: str, choices: Iterable[str]) -> str | None:
    """The choice that a word most likely stands for."""
    by_case = {choice.casefold(): choice for choice in choices}
    word = word.casefold()[:100]
    guessed = [meant for words, meanings in _MEANT.items() if word in words.split() for meant in meanings.split()]
    near = [meant for meant in guessed if meant in by_case][:1] or get_close_matches(word, by_case, n=1, cutoff=0.7)
    near = near or [choice for choice in by_case if min(len(word), len(choice)) > 2 and choice.startswith(word)]
    return by_case[near[0]] if len(near) == 1 else None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The nearest choice, or else all of them."""
    names = list(dict.fromkeys(choices))
    if meant := meaning(word, names):
        return f"Did you mean '{meant}'?"
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."


def unknown_key(key: str, keys: Iterable[str]) -> Fault:
    if parts := re.fullmatch(r"(\w+)_?[:=]_?(.*)", key):
        return Fault(
            f"Unknown key. Write '{parts[1].strip('_')}: {parts[2] or 'value'}', with a colon and a space.", key
        )
    if key in ("var", "variance", "sigma2") and "sd" in keys:
        return Fault("Unknown key. Give 'sd', the square root of the variance.", key)
    return Fault(f"Unknown key. {suggestion(key, keys)}", key)
