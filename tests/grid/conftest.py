import pytest

from grid.sheets import blocks


@pytest.fixture(params=["whole", "by blocks"])
def short_and_long(request, monkeypatch):
    """Every file is read both as a short one and as a long one."""
    if request.param == "by blocks":
        monkeypatch.setattr(blocks, "LONG_BYTES", 0)
        monkeypatch.setattr(blocks, "BLOCK_CHARACTERS", 30)
