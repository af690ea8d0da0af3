"""A frozen law of scipy.stats, as the mapping that a spec would hold for it."""

from typing import Any

from raresim_cli.spec.errors import Fault


def frozen_law(law: Any) -> dict[str, Any]:
    from scipy import stats

    if type(law) is type(stats.multivariate_normal()):
        return {"type": "multivariate_normal", "mean": law.mean, "cov": law.cov}
    family: Any = getattr(law, "dist", law)
    name = getattr(family, "name", "")
    is_scalar = isinstance(family, stats.rv_continuous | stats.rv_discrete)
    if is_scalar and hasattr(family, "xk"):
        shift = law.support()[0] - family.xk.min()
        return {"type": "discrete", "values": family.xk + shift, "probabilities": family.pk}
    # A subclass may bear a stock law's name, and a stored spec could not bring its code back.
    if not (is_scalar and type(getattr(stats, name, None)) is type(family)):
        raise Fault(
            f"A spec cannot hold a {type(family).__name__}. Give one of SciPy's own frozen scalar laws, such as "
            "scipy.stats.gamma(2), or a law of `raresim list laws`."
        )
    keys = [*(getattr(family, "shapes", None) or "").replace(",", " ").split(), "loc", "scale"]
    positional = dict(zip(keys, getattr(law, "args", ()), strict=False))
    return {"type": "scipy", "name": name, **positional, **getattr(law, "kwds", {})}
