import shutil
from pathlib import Path

import pytest


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """The user's file `mine.py`, in the working folder."""
    monkeypatch.chdir(tmp_path)
    return Path(shutil.copy(Path(__file__).with_name("code.py"), tmp_path / "mine.py"))
