import shutil
from pathlib import Path

import pytest

RECORDED = sorted(path.parent.name for path in Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(params=RECORDED)
def release(request, tmp_path, monkeypatch):
    """A copy of what a release recorded, as the working folder."""
    folder = shutil.copytree(Path(__file__).parent / request.param, tmp_path / "release")
    monkeypatch.chdir(folder)
    return folder
