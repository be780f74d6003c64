import pytest

from risbc_torch.cli.main import main


@pytest.fixture(scope="session")
def report():
    """Run `risbc report` in this process, and return its exit code."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["report", *map(str, arguments)])
        return stop.value.code

    return run
