import pytest

from blochtrack.support import code_hash


@pytest.mark.parametrize(
    "line",
    [
        "from . import helper",
        "from .helper import value",
        "from ..kind.helper import (\n    value,\n)",
        "import blochtrack.kind.helper",
        "def f():\n    from blochtrack.kind import helper",
    ],
)
@pytest.mark.parametrize("importer", ["run", "__init__"])
def test_the_hash_covers_a_module_however_it_is_imported(tmp_path, monkeypatch, line, importer):
    (package := tmp_path / "blochtrack/kind").mkdir(parents=True)
    (package / f"{importer}.py").write_text(line)
    monkeypatch.setattr(code_hash, "_ROOT", tmp_path)
    (package / "helper.py").touch()
    monkeypatch.setattr(code_hash, "MODULES", code_hash._find_modules())
    monkeypatch.setattr(code_hash, "imported", code_hash.imported.__wrapped__)
    monkeypatch.setattr(code_hash, "_source", code_hash._source.__wrapped__)
    hashes = set()
    for value in 1, 2:
        (package / "helper.py").write_text(f"value = {value}")
        module = f"blochtrack.kind.{importer}".removesuffix(".__init__")
        hashes.add(code_hash.source_hash.__wrapped__(module))
    assert len(hashes) == 2
