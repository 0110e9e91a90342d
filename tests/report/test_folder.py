import pytest

from jaxrel.core.exhibits import Sheet
from jaxrel.core.files import replacing
from jaxrel.report.folder import to_csv


def test_a_spreadsheet_runs_no_text():
    sheet = Sheet("s", "", {"=name": ["@x", "ok"], "value": [-1.5, 2]})
    assert to_csv(sheet).split() == ["'=name,value", "'@x,-1.5", "ok,2"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write_half():
        with replacing(tmp_path / "result") as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "result").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]
