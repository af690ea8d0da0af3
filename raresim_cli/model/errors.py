"""The two ways in which the mathematics says no."""

from raresim_cli.model.caveats import Caveat, Remedy


class ModelError(ValueError):
    """An input that makes no sense. The message gives the cause and the remedy; `key` is the spec key to blame."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class NumericalFailure(ArithmeticError):
    """A valid problem on which a method could not earn an answer. The row fails, or `auto` moves on."""

    def __init__(self, cause: str, *remedies: Remedy) -> None:
        super().__init__(cause, *remedies)

    def __str__(self) -> str:
        return str(Caveat(*self.args))
