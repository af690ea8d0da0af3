import pytest

from raresim_cli.spec.data.files import DataFiles
from raresim_cli.spec.fields import Column, Scope


@pytest.fixture
def read(tmp_path):
    def read(content, paired=False, **keys):
        path = tmp_path / "claims.csv"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Column.read({"file": str(path), **keys}, read.scope).values(read.scope, paired=paired).tolist()

    read.notes = []
    read.scope = Scope(DataFiles(read.notes))
    return read
