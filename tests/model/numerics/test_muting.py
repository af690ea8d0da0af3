import threading
import warnings

import pytest

from raresim_cli.model.numerics.muting import muted


def test_only_the_muted_thread_is_silent_and_the_filters_come_back():
    inside, leave, heard = threading.Event(), threading.Event(), []

    def library():
        with muted() as messages:
            inside.set()
            leave.wait(10)
            warnings.warn("theirs", RuntimeWarning, stacklevel=1)
        heard.extend(messages)

    before, thread = list(warnings.filters), threading.Thread(target=library)
    with muted():  # the two uses overlap without nesting, which catch_warnings does not survive
        thread.start()
        assert inside.wait(10)
    with pytest.raises(RuntimeWarning, match="ours"):  # the suite turns these into errors
        warnings.warn("ours", RuntimeWarning, stacklevel=1)
    leave.set()
    thread.join()
    assert (heard, warnings.filters) == (["theirs"], before)
