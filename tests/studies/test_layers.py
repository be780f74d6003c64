from pathlib import Path

import pytest

import risbc_torch as rb
from tests.test_layout import imported_names


@pytest.mark.parametrize(
    ("folder", "above"),
    [("definition", {"storage", "execution", "api"}), ("storage", {"execution", "api"})],
)
def test_imports_within_studies_point_downwards(folder, above):
    paths = list((Path(rb.__file__).parent / "studies" / folder).glob("*.py"))
    names = [name for path in paths for name in imported_names(path)]
    parts = {name.split(".")[2] for name in names if name.startswith("risbc_torch.studies.")}
    assert folder in parts
    assert not parts & above
