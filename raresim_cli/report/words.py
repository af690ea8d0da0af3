"""Plain words for the names that results use."""

import re
from collections.abc import Iterable

TWIST = "A twist reweights the law of the steps by exp(theta x), so that the rare event is common."
METHODS = {
    "auto": "the best method that applies",
    "naive": "plain Monte Carlo",
    "oet": "optimal exponential twist: sampling with every step twisted toward the event",
    "proposal": "importance sampling from a law of your own",
    "bgl": "Blanchet, Leder and Glynn's sampling, with the twist aimed afresh at each step",
    "cmc": "conditional Monte Carlo: the last step is integrated, the others sampled",
    "sp-is": "saddle-point importance sampling of the inversion integral",
    "sp-qmc": "the saddle-point inversion integral, by quasi-Monte Carlo",
    "contour": "numerical inversion of the transform",
    "mixture": "sampling from several twists, one for each way to the event",
    "partition": "sampling each piece of the event under a twist of its own",
    "path-twist": "sampling a walk that is twisted up to its likeliest crossing time",
    "step-twist": "sampling a walk that is twisted until it crosses",
    "recursion": "numerical integration from look to look",
    "convolution": "numerical convolution, which needs no light tail",
    "normal-scores": "importance sampling fitted to the inputs' normal scores, for any law",
    "asmussen-kroese": "conditional Monte Carlo on the largest term, for heavy tails",
    "factor-quadrature": "numerical integration over one or two common factors",
    "two-step": "sampling that shifts the common factors, and then twists the rest",
}
QUANTITIES = {
    "density": "for a discrete law, the probability of the point",
    "overshoot": "the mean excess over the threshold, counting 0 below it",
    "conditional_overshoot": "the mean excess, given that there is one",
    "tail_mean": "the mean, given that it lies in the tail",
    "survival": "the chance of never crossing",
    "upper": "the chance of crossing the upper boundary first",
    "lower": "the chance of crossing the lower boundary first",
    "upper_by_look": "the chance that the first crossing is upward, at this look",
    "lower_by_look": "the chance that the first crossing is downward, at this look",
    "stopping_time": "the mean time of the first crossing, cut at the horizon",
}
_KEYS = {
    "at_least": "threshold",
    "above": "threshold",
    "at_most": "upper threshold",
    "below": "upper threshold",
    "upper": "upper boundary",
    "lower": "lower boundary",
    "at": "point",
    "probability": "tail probability",
    "samples_requested": "samples",
}
_SILENT_PARENTS = ("distribution", "event", "boundary", "solve", "methods", "of")
_ENTRIES = {"components": "component", "terms": "term", "any_of": "piece"}
_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")


def column_words(column: str) -> str:
    """A swept key in words: distribution.components.1.rate is "rate of component 2"."""
    first, _, rest = column.partition(".")
    if first in ("let", "case") and rest:
        return column if rest == "n" else rest  # a table's own n need not be the number of steps
    words: list[str] = []
    for part in column.split("."):
        if part.isdecimal() and words:
            words[-1] = f"{_ENTRIES.get(words[-1].replace(' ', '_'), words[-1])} {int(part) + 1}"
        else:
            words.append(_KEYS.get(part, part.replace("_", " ")))
    return " of ".join([words[-1], *(word for word in words[-2::-1] if word not in _SILENT_PARENTS)])


def quantity_words(quantity: str) -> str:
    """For an axis, which has no legend to explain it."""
    if quantity in ("upper", "lower"):
        return f"probability, {quantity} side first"
    return "probability of no crossing" if quantity == "survival" else quantity.replace("_", " ")


def alike(messages: Iterable[str]) -> list[list[str]]:
    """The distinct messages, gathered where they differ only in their numbers."""
    groups: dict[str, list[str]] = {}
    for message in dict.fromkeys(messages):
        groups.setdefault(_NUMBER.sub("", message), []).append(message)
    return list(groups.values())
