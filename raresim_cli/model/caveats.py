"""Warnings and the causes of failures, as data: a kind, a cause and remedies.

>>> caveat = Caveat("the transform decays too slowly", Use("contour", "oet"), "lower alpha")
>>> str(caveat)
'the transform decays too slowly; use contour or oet, or lower alpha'

A method adds one to `Prepared.warnings`, or raises `NumericalFailure(cause, *remedies)`. It names a method only in a
`Use`, and need not ask whose row it is: advice that the user could not follow is dropped when the row is written.

>>> str(caveat.narrowed(lambda method: None if method == "contour" else method))
'the transform decays too slowly; use oet, or lower alpha'

After a cause in whole sentences, the remedies make a sentence of their own:

>>> str(Caveat("The twist misses early crossings.", Use("mixture", wording="use {}, which is efficient here")))
'The twist misses early crossings. Use mixture, which is efficient here.'
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum


class Kind(Enum):
    """The value opens the sentence. Stored results are read by it, so it never changes."""

    NO_HITS = "no hits"
    FEW_SAMPLES = "few effective samples"
    HEAVY_WEIGHTS = "heavy weight tail"
    NOT_POSITIVE = "not positive"
    BROKEN_BOUND = "outside its bounds"
    NOT_PRECISE = "precision not reached"
    DOUBTFUL_SAMPLER = "doubtful sampler"
    NOT_COVERED = "set not covered"
    OTHER = ""


POOR_SAMPLE = frozenset({Kind.NO_HITS, Kind.FEW_SAMPLES, Kind.HEAVY_WEIGHTS, Kind.NOT_POSITIVE, Kind.BROKEN_BOUND})
"""The kinds by which a sample disowns its own error bar."""
BY_CHANCE = POOR_SAMPLE | {Kind.NOT_PRECISE}
"""The kinds that another seed may or may not bring."""


@dataclass(frozen=True, init=False)
class Use:
    """The remedy of using one of these methods, whose names take the place of {} in the wording."""

    methods: tuple[str, ...]
    wording: str

    def __init__(self, *methods: str, wording: str = "use {}") -> None:
        vars(self).update(methods=methods, wording=wording)

    def __str__(self) -> str:
        return self.wording.replace("{}", " or ".join(self.methods))


Remedy = str | Use
"""In the imperative and in lower case, with no full stop."""

USE_DEFAULT_METHOD = Use("auto", wording="use method {}")
TRY_DEFAULT_METHOD = Use("auto", wording="try method {}")


@dataclass(frozen=True, init=False)
class Caveat:
    cause: str
    remedies: tuple[Remedy, ...]
    """Alternatives, the best first."""
    kind: Kind

    def __init__(self, cause: str, *remedies: Remedy, kind: Kind = Kind.OTHER) -> None:
        vars(self).update(cause=cause, remedies=remedies, kind=kind)

    def about(self, part: str) -> "Caveat":
        """The same, said of one part of the problem, such as "Component 2 of the mixture"."""
        return Caveat(f"{part}: {self.cause}", *self.remedies, kind=self.kind)

    def narrowed(self, advise: Callable[[str], str | None]) -> "Caveat":
        """With each advised method called what `advise` calls it, or left out where that is None."""
        remedies: list[Remedy] = []
        for remedy in self.remedies:
            if isinstance(remedy, str):
                remedies.append(remedy)
            elif methods := [name for name in map(advise, remedy.methods) if name]:
                remedies.append(Use(*methods, wording=remedy.wording))
        return Caveat(self.cause, *remedies, kind=self.kind)

    def __str__(self) -> str:
        finding = f"{self.kind.value}: {self.cause}" if self.kind.value else self.cause
        if not self.remedies:
            return finding
        first, *others = map(str, self.remedies)
        if first.startswith("use ") and len(others) == 1:  # one verb serves both: "use x, or y"
            others = [others[0].removeprefix("use ")]
        advice = ", or ".join([first, *others])
        return f"{finding} {advice[0].upper()}{advice[1:]}." if finding.endswith(".") else f"{finding}; {advice}"
