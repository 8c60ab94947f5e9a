import pytest

import wlcm_gpu as wg


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return wg.read_responses(tmp_path / "t.csv", **options)

    return read
