from io import FileIO

from raresim_cli.engine.journal import Journal
from raresim_cli.engine.outcome import Outcome
from raresim_cli.model.caveats import Caveat
from tests.engine.toys import Toy, exponential, rare_weights, states_of, task_for

TASK = task_for(Toy(values=exponential), samples=50_000)


def append(path, states):
    with FileIO(path, "r+") as file:
        journal = Journal(file)
        saved = journal.resume() if journal.header else journal.restart(lambda: {"fingerprint": "f"})
        for index, state in states.items():
            journal.record(index, state)
        journal.stop(save=True)
    return saved or {}


def test_a_journal_cut_anywhere_keeps_its_whole_lines_and_can_go_on(tmp_path):
    path, states = tmp_path / "journal", states_of(TASK)
    path.touch()
    append(path, {0: states[-1], 1: states[1]})
    data = path.read_bytes()
    for length in [*range(0, len(data), 97), len(data) - 1, len(data)]:
        path.write_bytes(data[:length])
        whole = max(0, data[:length].count(b"\n") - 1)
        assert list(append(path, {7: states[0]})) == list(range(whole))
        assert list(append(path, {})) == [*range(whole), 7]
    saved = append(path, {})
    assert saved[0].findings == states[-1].findings == states_of(TASK, saved[1])[-1].findings


def test_a_changed_digit_is_noticed(tmp_path):
    path = tmp_path / "journal"
    path.touch()
    append(path, {0: states_of(TASK)[0]})
    assert list(append(path, {})) == [0]
    path.write_bytes(path.read_bytes().replace(b"16384", b"16385"))
    assert append(path, {}) == {}


def test_a_failure_is_not_kept(tmp_path):
    path = tmp_path / "journal"
    path.touch()
    append(path, {0: Outcome(failure=Caveat("out of memory"))})
    assert path.read_bytes() == b""


def test_warnings_come_back_as_data(tmp_path):
    path, outcome = tmp_path / "journal", states_of(task_for(Toy(values=rare_weights(0)), samples=100))[-1]
    path.touch()
    append(path, {0: outcome})
    assert outcome.findings[0].warnings[0].remedies
    assert append(path, {})[0].findings == outcome.findings
