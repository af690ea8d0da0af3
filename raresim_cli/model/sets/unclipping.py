"""One clipped draw lies in an interval just when the draw itself lies in a wider one."""

from dataclasses import replace

import numpy as np

from raresim_cli.model.laws.law import Law
from raresim_cli.model.sets.events import Event, Polyhedron


def unclipped(law: Law, event: Event) -> tuple[Law, Event]:
    """A law and a set with the same probability, without a limit that blurs the law or leaves it no transform."""
    while law.before_limits and isinstance(event, Polyhedron) and event.matrix.tolist() == [[1.0]]:
        (low,), (high,), (inner, floor, cap) = event.low, event.high, law.before_limits
        holds_low, holds_high = event.contains(np.array([[floor], [cap]]))
        if (low >= cap and not holds_high) or (high <= floor and not holds_low):
            break  # the set lies outside the support, which the limit shows
        ends = np.where(holds_low, -np.inf, event.low), np.where(holds_high, np.inf, event.high)
        law, event = inner, replace(event, low=ends[0], high=ends[1])
    return law, event
