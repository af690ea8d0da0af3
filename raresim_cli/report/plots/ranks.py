"""A long table of cases, as its estimates in order of size."""

import math

import numpy as np
from matplotlib.figure import Figure

from raresim_cli.report.numbers import brief
from raresim_cli.report.plots.powers import power_axis
from raresim_cli.report.plots.style import Sheet, literal, looks, shortened
from raresim_cli.report.result import Result
from raresim_cli.report.words import column_words, quantity_words

_NAMED = 5


def ranks_figure(result: Result, quantity: str, label: str) -> Figure:
    """The least few are named by the column `label`. It reads whole columns, and builds no rows."""
    table, sheet = result.table, Sheet(1, 3.4)
    [[axes]] = sheet.stacks(1)
    methods, names = np.array(list(table.values("method"))), list(table.values(label))
    chosen = np.array([name == quantity for name in table.values("quantity")])
    plain = np.array([value if isinstance(value, int | float) else math.nan for value in table.values("estimate")])
    is_signed = bool((plain[chosen] < 0).any())
    values = plain if is_signed else np.array(list(table.values("log10_estimate")), float)
    drawn = chosen & np.isfinite(values)
    for rank, (method, look) in enumerate(looks(methods[drawn].tolist()).items()):
        rows = np.flatnonzero(drawn & (methods == method))
        rows = rows[np.argsort(values[rows])]
        places = np.log10(np.arange(1, len(rows) + 1))
        [line] = axes.plot(places, values[rows], markevery=range(min(_NAMED, len(rows))), **look._asdict())
        sheet.explain(shortened(method), line)
        if rank == 0:
            least = ", ".join(shortened(brief(names[row]), 20) for row in rows[:_NAMED])
            sheet.remarks.append(f"The least are at {column_words(label)} = {least}.")
    if omitted := int((chosen & ~drawn).sum()):
        sheet.remarks.append(f"Not drawn: rows that failed, or gave 0 or no finite value ({omitted:,}).")
    axes.set(xlabel="rank of the case, from the least", ylabel=literal(quantity_words(result.title_of(quantity))))
    power_axis(axes.xaxis)
    if not is_signed:
        power_axis(axes.yaxis)
    return sheet.finish()
