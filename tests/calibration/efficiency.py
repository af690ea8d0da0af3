"""Random unions of half-spaces under a normal law, where the growth of each method has a closed form."""

import numpy as np

from tests.calibration.draws import Problem, law

ORDERS = [2, 4]


def _growth(normals, distances, twist, nu):
    """The nu-th moment's rate is a squared distance from -(nu - 1) twist to the set, less a constant."""
    gap = max(0.0, np.min(distances + (nu - 1) * normals @ twist))
    moment_rate = gap**2 / 2 - nu * (nu - 1) * twist @ twist / 2
    return (nu * distances.min() ** 2 / 2 - moment_rate) / (nu - 1)


def normal_union(draws):
    dim, parts, sd, nearest = draws.randint(1, 4), draws.randint(1, 4), draws.scale(), draws.size(0.05, 10)
    rows = np.array([[draws.sign() * draws.size(0.1, 1) for _ in range(dim)] for _ in range(parts)])
    lengths = np.linalg.norm(rows, axis=1)
    normals, distances = rows / lengths[:, None], nearest * np.array([1, *(draws.size(1.05, 6) for _ in rows[1:])])
    bounds = zip(rows.tolist(), (distances * lengths * sd).tolist(), strict=True)
    spec = {
        "command": "check-efficiency",
        "distribution": law("independent", components=[law("normal", sd=sd)] * dim)
        if dim > 1
        else law("normal", sd=sd),
        "event": {"any_of": [{"matrix": [row], "at_least": [bound]} for row, bound in bounds]},
        "nu": ORDERS,
    }
    twists = {"naive": np.zeros(dim), "oet": nearest * normals[0]}
    truths = {
        (method, nu): (nearest**2 / 2, _growth(normals, distances, twists[method], nu) if method in twists else 0.0)
        for method in ("auto", "naive", "oet", "mixture")
        for nu in ORDERS
    }
    return Problem(spec, truths, ["naive", "oet", "mixture"])
