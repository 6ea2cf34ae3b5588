import pytest
from storage.small_files import write_boxes


@pytest.fixture
def names(tmp_path, monkeypatch):
    """Three boxes below `tmp_path`, which is also the working folder."""
    monkeypatch.chdir(tmp_path)
    return write_boxes(tmp_path, [f"sub/{i}.mrc" for i in range(3)])
