import pytest

from grid.sheets import blocks


@pytest.fixture(params=["one block", "many blocks"])
def short_and_long(request, monkeypatch):
    """Every file is also read with its lines in blocks of their own."""
    if request.param == "many blocks":
        monkeypatch.setattr(blocks, "BLOCK_CHARACTERS", 30)
