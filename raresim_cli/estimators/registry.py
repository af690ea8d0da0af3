"""Every method by name. Modules load on demand, to keep start-up short."""

from importlib import import_module

from raresim_cli.estimators.contract import Method

# A name may stand for one class on sums and another on boundaries.
_CLASSES = {
    "auto": ("sums.auto.Auto", "walks.auto.BoundaryAuto"),
    "naive": ("sums.naive.Naive", "walks.naive.BoundaryNaive"),
    "oet": ("sums.oet.Oet", None),
    "proposal": ("sums.proposal.Proposal", None),
    "bgl": ("sums.bgl.Bgl", None),
    "cmc": ("sums.cmc.Cmc", None),
    "sp-is": ("sums.sp_is.SpIs", None),
    "sp-qmc": ("sums.sp_qmc.SpQmc", None),
    "contour": ("sums.contour.Contour", None),
    "mixture": ("sums.mixture.TwistMixture", "walks.mixture.BoundaryMixture"),
    "partition": ("sums.partition.Partition", None),
    "path-twist": (None, "walks.path_twist.PathTwist"),
    "step-twist": (None, "walks.step_twist.StepTwist"),
    "recursion": (None, "walks.recursion.Recursion"),
}
METHOD_NAMES = tuple(_CLASSES)


def method_class(name: str, command: str) -> type[Method] | None:
    """The class that answers `Problem.command` under this name, if any."""
    path = _CLASSES[name][command == "boundary"]
    if path is None:
        return None
    module, _, attribute = path.rpartition(".")
    found: type[Method] = getattr(import_module(f"raresim_cli.estimators.{module}"), attribute)
    return found if command in found.commands else None
