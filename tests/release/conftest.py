import shutil
from pathlib import Path

import pytest

RECORDED = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(params=RECORDED, ids=lambda path: path.name)
def release(request, tmp_path, monkeypatch):
    """A copy of what a release recorded, as the working folder."""
    folder = shutil.copytree(request.param, tmp_path / "release")
    monkeypatch.chdir(folder)
    return folder
