import pytest

from wlcm_gpu._cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, check its status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*args, status=0):
        found, printed = main(list(map(str, args))), capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run
