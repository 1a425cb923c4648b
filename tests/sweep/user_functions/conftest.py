import shutil
from pathlib import Path

import pytest

from tests.common.helpers import ROOT


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """The user's file `mine.py`, in the working folder."""
    monkeypatch.chdir(tmp_path)
    return Path(shutil.copy(ROOT / "tests/common/user_code.py", tmp_path / "mine.py"))
