"""Work is counted in rough nanoseconds from sizes alone, so that no answer depends on the machine's load."""

from dataclasses import dataclass

from raresim_cli.model.errors import NumericalFailure
from raresim_cli.model.numerics.clock import checkpoint

MOST_WORK = 2e10
"""Tuning: about 20 s, after which a user would rather have a sampled answer."""
MOST_NODES = 3e6
"""Tuning: a few arrays of this length must fit the memory."""
LOOK_WORK = 30_000.0
"""Tuning: the interpreter's share of one look."""
TOO_LONG = "a grid fine enough for these steps, carried over so many looks, would take too long"


@dataclass
class Meter:
    most: float = MOST_WORK
    spent: float = 0.0
    nodes: int = 0
    """The masses computed."""

    def spend(self, work: float, turns_left: int = 0) -> None:
        """Gives up at once if as many more turns of this size would pass the limit."""
        checkpoint()
        self.spent += work
        if self.spent + turns_left * work > self.most:
            raise NumericalFailure(TOO_LONG)
