import pytest

from raresim_cli.experiment import chunk_rows


@pytest.fixture
def only_together(monkeypatch):
    def refuse(case, m):
        raise AssertionError(f"{case.swept} went down the general path")

    monkeypatch.setattr(chunk_rows, "case_task", refuse)
