"""The exact table of a compound sum of positive claims up to a limit, one claim at a time.

P(S = x) is the sum over k of P(N = k) P(S_k = x), and P(S > h) that of P(N >= k) P(S_(k-1) <= h < S_k). Every term is
positive, so each mass keeps its relative accuracy, and a gap stays empty.
"""

import numpy as np

from raresim_cli.model.laws.families.discrete import Discrete
from raresim_cli.model.numerics.arrays import EPS, Array
from raresim_cli.model.numerics.clock import checkpoint
from raresim_cli.model.numerics.convolution import merged
from raresim_cli.model.numerics.logs import log_sum_exp

MOST_CLAIMS, _MOST_WORK = 4000, 2e6
"""Tuning: claims that fit under the limit, and sums formed. Past either, Fourier inversion is quicker."""


def capped_compound(severity: Discrete, limit: float, log_counts: Array) -> Discrete | None:
    """With all the mass above the limit, on which no sum lies, at twice the limit; None if that is too much work.

    `log_counts` holds log P(N = k) for k = 0, 1, ..., and last the log mass of all the counts that surely overflow.
    """
    lattice = severity.lattice
    log_at_least = np.logaddexp.accumulate(log_counts[::-1])[::-1]
    sums, logs = np.zeros((1, 1)), np.zeros(1)
    all_sums, all_logs, work = [sums], [logs + log_counts[0]], 0
    for k in range(1, len(log_counts)):
        checkpoint()
        if (work := work + len(sums) * len(severity.values)) > _MOST_WORK:
            return None
        sums, logs = (sums + severity.values.T).reshape(-1, 1), (logs[:, None] + severity.log_probabilities).ravel()
        if lattice is not None and lattice.span:  # so that rounding does not gather
            on = lattice.summed(k)
            sums = on.points(np.rint((sums - on.offset) / on.span))
        if (over := sums[:, 0] > limit).any():
            all_sums.append(np.array([[2 * limit]]))
            all_logs.append(log_sum_exp(logs[over])[None] + log_at_least[k])
        if over.all():
            break
        sums, logs = merged(sums[~over], logs[~over])
        all_sums.append(sums)
        all_logs.append(logs + log_counts[k])
    sums, logs = np.vstack(all_sums), np.concatenate(all_logs)
    sums, logs = merged(sums[np.isfinite(logs)], logs[np.isfinite(logs)])
    # Each claim rounds the logarithms once more, and brings its own error.
    each = 0.0 if severity.errors is None else float(severity.errors.max())
    claims = np.minimum(sums[:, 0], limit) / severity.support[0] + 1
    return Discrete.from_logs(sums, logs, claims * (each + 2 * EPS * (1 + np.abs(logs))))
