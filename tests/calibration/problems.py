"""The random problem that a seed and an index stand for, and the specs that put it to each method."""

from tests.calibration import composites, designs, efficiency, formulas, heavy, laws, structures, vectors, walks
from tests.calibration.draws import Draws
from tests.calibration.scalars import about

_SCALAR = {
    laws.normal: 2, laws.exponential: 2, laws.gamma: 2, laws.chi_squared: 1, laws.laplace: 1, laws.uniform: 1,
    laws.inverse_gaussian: 1, laws.counts: 4, laws.discrete: 2, laws.empirical: 1, laws.affine: 2,
    composites.scipy_sums: 2, composites.scipy_single: 1, composites.clipped: 1, composites.truncated: 1,
    composites.weighted_sum: 2, composites.compound: 2, composites.step_mixture: 1, composites.path_mixture: 1,
    composites.markov: 2, composites.capped_claim: 1, laws.off_lattice: 1,
    structures.two_scales: 2, structures.remote_limit: 1, structures.aggregate_limit: 2, structures.decimal_tie: 1,
    structures.cents: 1, heavy.stable_sum: 2, heavy.heavy_pair: 1, formulas.function: 2, formulas.common_factor: 2,
}  # fmt: skip
_OTHER = {
    vectors.independent: 3, vectors.wedge: 1, vectors.sheared: 1, vectors.one_factor: 2, vectors.curved: 1,
    vectors.common_shock: 1, vectors.paired_counts: 1, walks.lattice_walk: 3, walks.normal_walk: 1,
    walks.exponential_walk: 1, walks.long_walk: 1, walks.ruin: 1, efficiency.normal_union: 2,
    designs.lattice_design: 2, designs.gamblers_ruin: 1, designs.two_looks: 1, designs.boundary_verdict: 1,
    heavy.heavy_ruin: 1, formulas.expectation: 1, formulas.solution: 1,
}  # fmt: skip
FAMILIES = {kind.__name__: about(kind) for kind in _SCALAR} | {kind.__name__: kind for kind in _OTHER}
ROTA = [kind.__name__ for kind, turns in (_SCALAR | _OTHER).items() for _ in range(turns)]
_DETERMINISTIC = ("contour", "recursion")
_UNTWISTED = ("naive", "cmc")
_MOST_WORK = 300
"""A sampler whose sample takes more steps than this is not run. `auto` always is."""
_MOST_BGL_STEPS = 50


def family_of(index):
    return ROTA[index % len(ROTA)]


def indices(count, only=None):
    """The first problems, of one family or of all."""
    return [index for index in range(count * len(ROTA)) if only in (None, family_of(index))][:count]


def draw(seed, index):
    """The problem, and a spec for each method."""
    draws = Draws(f"{seed} {index}")
    problem = FAMILIES[family_of(index)](draws)
    specs = []
    for method in ["auto", *problem.methods]:
        if problem.spec["command"] == "check-efficiency":
            specs.append(problem.spec | {"methods": [method]})
        elif _is_worth_running(draws, problem, method):
            specs.append(problem.spec | {"methods": [method], "seed": draws.randrange(10**9)} | _budget(draws, method))
    return problem, specs


def _is_worth_running(draws, problem, method):
    if method == "auto" or method in _DETERMINISTIC:
        return True
    stepwise = method == "bgl" or isinstance(method, dict)
    if (problem.spec["n"] if stepwise else problem.work) > (_MOST_BGL_STEPS if method == "bgl" else _MOST_WORK):
        return False
    chance = problem.truths["probability"].value if "probability" in problem.truths else problem.spec.get("probability")
    # Out of its reach a plain sampler must warn, which a few runs are enough to show.
    return method not in _UNTWISTED or chance is None or chance > 1e-5 or draws.chance(0.1)


def _budget(draws, method):
    if method in _DETERMINISTIC:
        return {"precision": draws.size(1e-6, 1e-2)} if draws.chance(0.6) else {}
    if method == "auto":
        return draws.choice([{}, {}, {"precision": draws.size(0.005, 0.05)}, {"samples": 20_000}])
    if draws.chance(0.5):
        return {"samples": round(draws.size(2000, 20_000))}
    return {"precision": draws.size(0.02, 0.1), "samples": 50_000}
