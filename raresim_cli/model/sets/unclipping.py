"""One clipped draw lies in an interval just when the draw itself lies in a wider one."""

from dataclasses import replace

import numpy as np

from raresim_cli.model.laws.composites.sampled_limits import SampledClipped
from raresim_cli.model.laws.law import Law
from raresim_cli.model.sets.events import Event, Polyhedron


def unclipped(law: Law, event: Event) -> tuple[Law, Event]:
    """A law and a set with the same probability, without a limit that leaves the law no transform."""
    while isinstance(law, SampledClipped) and isinstance(event, Polyhedron) and event.matrix.tolist() == [[1.0]]:
        (low,), (high,) = event.low, event.high
        holds_low, holds_high = event.contains(np.array([[law.low], [law.high]]))
        if (low >= law.high and not holds_high) or (high <= law.low and not holds_low):
            break  # the set is out of reach, which the limit shows
        ends = np.where(holds_low, -np.inf, event.low), np.where(holds_high, np.inf, event.high)
        law, event = law.law, replace(event, low=ends[0], high=ends[1])
    return law, event
