"""The cases of a spec with `solve`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from raresim_cli.model.boundaries.quantities import BY_LOOK, QUANTITIES
from raresim_cli.model.errors import ModelError
from raresim_cli.model.problems import CHANCES, Problem
from raresim_cli.spec import limits
from raresim_cli.spec.combination import Combination, as_run, check_case_count
from raresim_cli.spec.errors import Fault, Key, Under, join_key, split_key
from raresim_cli.spec.names import define
from raresim_cli.spec.plan import Case, Goal
from raresim_cli.spec.scalars import canonical, choose
from raresim_cli.spec.series import is_series
from raresim_cli.spec.solve import Solve, solved_key, uses_steps

_INSET = 1e-9
"""Tuning: the share of the range that an open end gives up. Nearer to a limit, few laws can be computed."""


def goal_cases(combination: Combination, combinations: int) -> Iterator[Case]:
    """The cases of a spec with `solve`. Each is checked at both ends of its search."""
    solve = _read_solve(combination)
    column, name = join_key(solve.key), join_key(solve.key).removeprefix("let.")
    combination = _with_quantity(combination, solve)
    solve.between = _usable_ends(combination, solve)
    first, last = ends = [combination.fixing(solve.key, end) for end in solve.between]
    runs, stepwise = first.runs(combinations), uses_steps(combination.tree)
    same_cases = Fault(
        f"The number of cases changes with {name}. Keep it out of ranges that make cases.", "solve", "for"
    )
    if len(first.steps) != len(last.steps):
        raise same_cases
    for j in range(len(first.steps)):
        lows, highs = (end.points(end.steps[j]) for end in ends)
        if len(lows) != len(highs):
            raise same_cases
        if solve.key[0] == "let" and solve.key[1] not in combination.outer.tally.names:
            remedy = "Write it in the place of the number that is unknown."
            raise Fault(f"No formula uses the name '{name}'. {remedy}", "solve", "for")
        check_case_count(combinations * len(first.steps) * len(runs) * len(lows))
        whole = solve.whole or solve.key == ("n",) or _takes_only_whole_values(combination, solve, j)
        for k, (low, high) in enumerate(zip(lows, highs, strict=True)):
            moving = [
                column,
                *["n"] * (low.n != high.n),
                *(key for key in low.swept if low.swept[key] != high.swept[key]),
            ]
            jagged = stepwise or all(end.problem.process.step.atoms() is not None for end in (low, high))
            goal = Goal(
                name, *solve.between, whole, jagged, _quantity(solve, low.problem), solve.target,
                tuple(dict.fromkeys(moving)), partial(_case_at, combination, solve.key, j, k),
            )  # fmt: skip
            fixed = {key: value for key, value in low.swept.items() if key not in moving}
            point = replace(low, n=None if "n" in moving else low.n, swept=fixed, goal=goal)
            yield from (as_run(point, *run) for run in runs)


def _read_solve(combination: Combination) -> Solve:
    tree, key = combination.tree, solved_key(combination.tree)
    if combination.command == "check-efficiency":
        remedy = "Leave it out with --set solve=null, and give the unknown a value."
        raise Fault(f"`check-efficiency` judges one problem, and solves for nothing. {remedy}", "solve")
    scope = define(
        combination.outer, tree.get("let"), combination.given, [str(key[1])] if key and key[0] == "let" else []
    )
    with Under("solve"):
        solve = Solve.read(tree["solve"], scope)
    solve.key = key or solve.key
    swept = [split_key(canonical(dotted)) for dotted in combination.settings]
    if solve.key in swept or (solve.key == ("n",) and is_series(tree.get("n"))):
        raise Fault("The spec also lists values for this unknown. Remove them, or `solve`.", "solve", "for")
    if (solve.whole or solve.key == ("n",)) and not all(end.is_integer() for end in solve.between):
        raise Fault("The unknown is a whole number, so the ends must be whole numbers too.", "solve", "between")
    if solve.key == ("n",) and not 1 <= solve.between[0] < solve.between[1] <= limits.STEPS:
        raise Fault(f"n runs from 1 to {limits.STEPS:.0e}. Give ends in that range.", "solve", "between")
    return solve


def _with_quantity(combination: Combination, solve: Solve) -> Combination:
    """A walk that lists no `quantities` gives the one that is solved for."""
    if combination.command != "boundary" or solve.quantity is None or "quantities" in combination.tree:
        return combination
    with Under("solve", "quantity"):
        quantity = choose(solve.quantity, QUANTITIES, "quantity")
    return replace(combination, tree=combination.tree | {"quantities": quantity})


def _usable_ends(combination: Combination, solve: Solve) -> tuple[float, float]:
    """An end that is only the limit of the valid values, as 0 is for a rate, moves just inside."""
    low, high = solve.between
    inset = _INSET * (high - low)

    def usable(end: float, inner: float) -> float:
        return inner if _fault_at(combination, solve, end) and not _fault_at(combination, solve, inner) else end

    return (low, high) if solve.whole else (usable(low, low + inset), usable(high, high - inset))


def _fault_at(combination: Combination, solve: Solve, value: float, j: int = 0) -> str:
    """Why the spec is not valid at this value; empty if it is."""
    fixed = combination.fixing(solve.key, value)
    try:
        fixed.points(fixed.steps[j])
    except Fault as fault:
        return str(fault)
    return ""


def _quantity(solve: Solve, problem: Problem) -> str:
    with Under("solve", "quantity"):
        quantity = choose(solve.quantity or problem.quantities[0], problem.quantities, "quantity")
        if quantity in BY_LOOK:
            raise Fault(f"{quantity} has a row for each look, so it cannot meet one target. Name another quantity.")
    with Under("solve", "target"):
        if quantity in CHANCES and not 0 < solve.target < 1:
            raise Fault(
                f"The target is for the {quantity}, so it lies above 0 and below 1. Or name another `quantity`."
            )
    return quantity


def _takes_only_whole_values(combination: Combination, solve: Solve, j: int) -> bool:
    """Whether the spec is valid at a whole number between whole ends, but not at a fraction."""
    low, high = solve.between
    if not (low.is_integer() and high.is_integer()):
        return False
    middle = (low + high) // 2
    return bool(_fault_at(combination, solve, middle + 1 / math.pi, j)) and not _fault_at(combination, solve, middle, j)


def _case_at(combination: Combination, key: Key, j: int, k: int, value: float) -> Case:
    """Point k at the j-th n."""
    try:
        fixed = replace(combination, outer=combination.outer.scratch()).fixing(key, float(value))
        return fixed.points(fixed.steps[j])[k]
    except Fault as fault:
        raise ModelError(f"{join_key(fault.key)}: {fault}") from None
