"""What runs on a Dask worker."""

import pickle
import threading
from typing import Any, Literal

from raresim_cli.engine.errors import describe
from raresim_cli.engine.provenance import source_digest
from raresim_cli.model.numerics.clock import OutOfTime

Reply = tuple[Literal["done", "failed", "out of time", "no subject", "other code"], Any]

_KEPT_SUBJECTS = 8
"""Tuning: a worker's memory, against sending a subject again when several clients share the cluster."""

# A subject is no Dask dependency, which would draw every task to the worker that holds it.
_subjects: dict[str, Any] = {}
_subjects_lock = threading.Lock()


def receive(token: str, payload: bytes) -> None:
    _keep(token, payload)


def serve(digest: str, token: str, payload: bytes | None, call: bytes) -> Reply:
    """One call on a subject. Each bears the client's source digest, since a worker may join at any time."""
    if digest != source_digest():
        return "other code", None
    subject = _subjects.get(token)
    if subject is None and payload is None:
        return "no subject", None
    try:
        function, arguments = pickle.loads(call)
        return "done", function(_keep(token, payload or b"") if subject is None else subject, *arguments)
    except OutOfTime:
        return "out of time", None
    except Exception as error:
        return "failed", describe(error)


def _keep(token: str, payload: bytes) -> Any:
    subject = pickle.loads(payload)
    with _subjects_lock:
        _subjects[token] = subject
        if len(_subjects) > _KEPT_SUBJECTS:
            del _subjects[next(iter(_subjects))]
    return subject
