import json
import shlex
from types import SimpleNamespace

import pytest

from risbc_torch.cli.main import main


def reject(constant):
    raise AssertionError(f"{constant} is not strict JSON")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder; return its `out`, `err` and any JSON as `data`."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        out, err = capsys.readouterr()
        assert stop.value.code == code, err
        data = json.loads(out, parse_constant=reject) if "--json" in line and not code else None
        return SimpleNamespace(out=out, err=err, data=data)

    return run
