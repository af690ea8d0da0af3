"""Every method by name. Each loader imports its class on demand, to keep start-up short."""

from collections.abc import Callable

from raresim_cli.estimators.contract import Method

Loader = Callable[[], type[Method]]
_LOADERS: dict[str, dict[bool, Loader]] = {}
"""A name may stand for one class on sums and another on boundaries."""
METHOD_NAMES = _LOADERS.keys()


def method_class(name: str, command: str) -> type[Method] | None:
    """The class that answers `Problem.command` under this name, if any."""
    if command == "expectation":
        from raresim_cli.estimators.expectations.expectation_methods import EXPECTATION_METHODS

        return EXPECTATION_METHODS.get(name)
    load = _LOADERS[name].get(command == "boundary")
    return load() if load and command in load().commands else None


def _method(name: str, *, boundary: bool = False) -> Callable[[Loader], Loader]:
    return lambda load: _LOADERS.setdefault(name, {}).setdefault(boundary, load)


@_method("auto")
def _auto() -> type[Method]:
    from raresim_cli.estimators.sums.auto import Auto

    return Auto


@_method("auto", boundary=True)
def _boundary_auto() -> type[Method]:
    from raresim_cli.estimators.walks.auto import BoundaryAuto

    return BoundaryAuto


@_method("naive")
def _naive() -> type[Method]:
    from raresim_cli.estimators.sums.naive import Naive

    return Naive


@_method("naive", boundary=True)
def _boundary_naive() -> type[Method]:
    from raresim_cli.estimators.walks.naive import BoundaryNaive

    return BoundaryNaive


@_method("oet")
def _oet() -> type[Method]:
    from raresim_cli.estimators.sums.oet import Oet

    return Oet


@_method("proposal")
def _proposal() -> type[Method]:
    from raresim_cli.estimators.sums.proposal import Proposal

    return Proposal


@_method("bgl")
def _bgl() -> type[Method]:
    from raresim_cli.estimators.sums.bgl import Bgl

    return Bgl


@_method("cmc")
def _cmc() -> type[Method]:
    from raresim_cli.estimators.sums.cmc import Cmc

    return Cmc


@_method("sp-is")
def _sp_is() -> type[Method]:
    from raresim_cli.estimators.sums.saddle.sp_is import SpIs

    return SpIs


@_method("sp-qmc")
def _sp_qmc() -> type[Method]:
    from raresim_cli.estimators.sums.saddle.sp_qmc import SpQmc

    return SpQmc


@_method("contour")
def _contour() -> type[Method]:
    from raresim_cli.estimators.sums.contour import Contour

    return Contour


@_method("mixture")
def _mixture() -> type[Method]:
    from raresim_cli.estimators.sums.mixtures.twist_mixture import TwistMixture

    return TwistMixture


@_method("mixture", boundary=True)
def _boundary_mixture() -> type[Method]:
    from raresim_cli.estimators.walks.mixture import BoundaryMixture

    return BoundaryMixture


@_method("partition")
def _partition() -> type[Method]:
    from raresim_cli.estimators.sums.mixtures.partition import Partition

    return Partition


@_method("path-twist", boundary=True)
def _path_twist() -> type[Method]:
    from raresim_cli.estimators.walks.path_twist import PathTwist

    return PathTwist


@_method("step-twist", boundary=True)
def _step_twist() -> type[Method]:
    from raresim_cli.estimators.walks.step_twist import StepTwist

    return StepTwist


@_method("recursion", boundary=True)
def _recursion() -> type[Method]:
    from raresim_cli.estimators.walks.recursion import Recursion

    return Recursion


@_method("convolution")
def _convolution() -> type[Method]:
    from raresim_cli.estimators.sums.by_convolution import Convolution

    return Convolution


@_method("convolution", boundary=True)
def _pollaczek() -> type[Method]:
    from raresim_cli.estimators.walks.pollaczek import Pollaczek

    return Pollaczek


@_method("normal-scores")
def _normal_scores() -> type[Method]:
    from raresim_cli.estimators.sums.untwisted.normal_scores import NormalScores

    return NormalScores


@_method("asmussen-kroese")
def _asmussen_kroese() -> type[Method]:
    from raresim_cli.estimators.sums.untwisted.asmussen_kroese import AsmussenKroese

    return AsmussenKroese


@_method("proposal", boundary=True)
def _boundary_proposal() -> type[Method]:
    from raresim_cli.estimators.walks.proposal import BoundaryProposal

    return BoundaryProposal


@_method("partition", boundary=True)
def _boundary_partition() -> type[Method]:
    from raresim_cli.estimators.walks.partition import BoundaryPartition

    return BoundaryPartition


@_method("factor-quadrature")
def _factor_quadrature() -> type[Method]:
    from raresim_cli.estimators.sums.factors.factor_quadrature import FactorQuadrature

    return FactorQuadrature


@_method("two-step")
def _two_step() -> type[Method]:
    from raresim_cli.estimators.sums.factors.two_step import TwoStep

    return TwoStep
