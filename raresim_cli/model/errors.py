"""The two ways in which the mathematics says no."""


class ModelError(ValueError):
    """An input that makes no sense. The message gives the cause and the remedy; `key` is the spec key to blame."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class NumericalFailure(ArithmeticError):
    """A valid problem on which a method could not earn an answer. The row fails, or `auto` moves on."""
