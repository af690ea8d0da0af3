"""Whatever makes calls on a shared subject: threads, processes or a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol


class Pending(Protocol):
    def result(self) -> Any: ...

    def cancel(self) -> Any: ...


class Workers(ABC):
    capacity: int
    """How many calls run at once."""

    @property
    def window(self) -> int:
        """The most calls in flight: one running and one waiting on each thread, and one whose reply is being read."""
        return 2 * self.capacity + 1

    @abstractmethod
    def share(self, subject: Any) -> Any:
        """Sends what many calls need to the workers, once, and returns its handle."""

    @abstractmethod
    def submit(self, function: Callable[..., Any], handle: Any, *arguments: Any) -> Pending:
        """Starts function(subject, *arguments)."""
