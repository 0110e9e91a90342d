import random
import zipfile

import numpy as np
import pytest

from jaxrel.core.errors import InputError
from jaxrel.tables import read_table, reading
from jaxrel.tables.run_outs import found as run_outs_in
from support import shared

STRESS, CYCLES = [310.5, 290.0, 275.25], [120000, 1500000, 10000000]
PLAIN = "Stress,Cycles\n310.5,120000\n290,1500000\n275.25,1e7\n"


@pytest.fixture
def table(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "tests.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "tests.csv", **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = pytest.importorskip("openpyxl").Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "tests.xlsx")
        return tmp_path / "tests.xlsx"

    return save


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.upper().replace("\n", "\r\n"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ", "),
        PLAIN.replace(",", ",\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " | "),
        PLAIN.replace("\n", ",,\n"),
        PLAIN.replace("\n", "\n\n,\n"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", " ").replace(".", ","),
        PLAIN.replace("1e7", "1.0D+07"),
        PLAIN.replace("290", "Stress,Cycles\n290"),
        PLAIN.replace("310.5", "# first batch, dry\n310.5"),
        PLAIN.replace("Cycles\n", "Cycles\nMPa,-\n"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "# " + PLAIN.replace(",", " "),
        "Fatigue tests, lot 7\nTemperature,20\n\n" + PLAIN,
        "Stress [MPa] Cycles [-]\n310.5 120000\n290 1500000\n275.25 1e7",
        'Stress,Cycles\n"310,5","120.000"\n290,"1.500.000"\n"275,25",1e7',
        'Stress,Cycles\n310.5,"120,000"\n290,"1,500,000"\n275.25,"10,000,000"',
        "Stress;Cycles\n310,5;120\xa0000\n290;1 500 000\n275,25;10'000'000",
        'No,Stress,Cycles,"A\nnote"\n#1,310.5,120000,"a,\nb"\n#A2,290,1500000\n#3,275.25,1e7,',
    ],
)
def test_forms_of_one_table(table, text):
    read = table(text)
    assert read.numbers("stress").tolist() == STRESS
    assert read.numbers("cycles").tolist() == CYCLES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "utf-8", "cp1252"])
def test_encodings(table, encoding):
    read = table("Größe [µm];Zahl\n1,5;2\n2,5;3\n", encoding)
    assert read.find("size", "größe") == "Größe [µm]"
    assert read.numbers("größe").tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("17.88\n33\n", {}, [17.88, 33]),
        ("17.88,\n33,\n", {}, [17.88, 33]),
        ("life\n17,88\n28,92\n", {}, [17.88, 28.92]),
        ("17,88\n33\n", {}, [17.88, 33]),
        ("17,88\n28,92\n", {"decimal": ","}, [17.88, 28.92]),
        ("17,88\n28,92\n", {"decimal": "."}, [17, 28]),
        ("a,b\n17,88\n28,92\n", {}, [17, 28]),
        ("life in cycles\n120 000\n1 500 000\n", {}, [120000, 1500000]),
        ("life\n120,000\n190,000\n", {"decimal": "."}, [120000, 190000]),
        ("a;b\n1.200;0,5\n", {}, [1200]),
    ],
)
def test_one_number_or_two(table, text, options, values):
    read = table(text, **options)
    assert read.numbers(read.names[0]).tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("17,88\n28,92\n", "one number or several"),
        ("life, h\n17,88\n33\n", "one number or several"),
        ("life\n120,000\n190,000\n", "line 2.*thousands mark"),
        ("life\n950\n1.200\n", "line 3.*thousands mark"),
        ("life;n\n1.234;1\n", "line 2.*thousands mark"),
        ("life;n\n1,5;1\n2.5;1\n", "line 3.*decimal mark"),
        ("life,n\n1.5,1\n2,5,1\n", "line 3 has 3 cells"),
        ("life n m\n1 2 3\n4 5\n6 7 8\n", "line 3 has 2 cells"),
        ("life\n12O0\n1300\n1400\n", "line 2.*'12O0' is not a number"),
        ("life\nabout 50\n1300\n1400\n", "line 2.*is not a number"),
        ("life\n#N/A\n1300\n1400\n", "line 2.*is not a number"),
        ("life\n1300\nnan\n1400\n", "line 3.*is not a number"),
        ("life,n\n1,1\n,2\n3,3\n", "line 3.*empty cell"),
        ("life\n1e999\n", "too large"),
        ("life\n5000+\n", "marks a run-out"),
        ("life,10,50\n1,2,3\n4,5,6\n7,8,9\n", "part names, part numbers"),
        ('life,note\n1,"\n2,"\n3,a\n', "line 2.*quotation mark"),
        ('life,note\n1,"a\n2,b\n', "line 2.*quotation mark"),
        ("life,life\n1.5,2\n", "several columns"),
        ("life,n\n", "no numbers"),
        ("1," * 60_000, "characters long"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(table, text, message):
    with pytest.raises(InputError, match=rf"tests\.csv.*{message}"):
        (read := table(text)).numbers(read.names[0])


def test_what_is_assumed_is_said(table):
    read = table("name,life\na,10\nb,20\nTotal,30\nTested in air\n")
    assert read.numbers("life").tolist() == [10, 20]
    assert ["line 4" in read.warnings[0], "line 5" in read.warnings[1]] == [True, True]
    assert "line 2 is taken as the header" in table("life\nbroke\n10\n").warnings[0]
    read = table("size\n4.795\n3.502\n")
    assert read.numbers("size").tolist() == [4.795, 3.502]
    assert "thousands" in read.warnings[0]


def test_names_and_blanks(table):
    read = table("1.5,a,\n2.5,b,3\n")
    assert (read.names, read.has_header) == (("column 1", "column 2", "column 3"), False)
    assert read.texts("column 2") == ["a", "b"]
    assert [read.is_numeric(name) for name in read.names] == [True, False, True]
    np.testing.assert_array_equal(read.numbers("column 3", blank=True), [np.nan, 3])
    with pytest.raises(InputError, match="Did you mean 'Cycles'"):
        table(PLAIN).numbers("cycels")


@pytest.mark.parametrize(
    "text",
    [
        "life\n5000+\n20000\n35000",
        "life\n5000 +\n20000\n35000",
        "life\n>5000\n20000\n35000",
        "life,failed\n5000,0\n20000,1\n35000,1",
        "life,Run-out\n5000,1\n20000,0\n35000,0",
        "life,is_censored\n5000,TRUE\n20000,FALSE\n35000,FALSE",
        "life,runout\n5000,x\n20000,\n35000,",
        "life,status\n5000,S\n20000,F\n35000,F",
        "life,comment\n5000,run out\n20000,\n35000,",
        "life,status\n5000+,0\n20000,1\n35000,1",
        "life,mode,event\n5000,Censored,Censored\n20000,A,Failure\n35000,B,Failure",
    ],
)
def test_run_outs(table, text):
    read = table(text)
    assert read.numbers("life", marked=True).tolist() == [5000, 20000, 35000]
    assert run_outs_in(read, "life").tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("life,status\n5000,0\n20000,1", "does not say"),
        ("5000\t0\n20000\t1", "does not say"),
        ("life,failed\n5000,0\n20000,\n30000,1", "line 3.*does not say"),
        ("life,note\n5000,runout\n20000,grip slipped", "line 3.*does not say"),
        ("life,failed,runout\n5000,0,1\n20000,1,1", "line 3.*contradicts"),
        ("life,failed\n5000+,1\n20000,1", "line 2.*contradicts"),
    ],
)
def test_unclear_run_outs(table, text, message):
    with pytest.raises(InputError, match=message):
        run_outs_in(read := table(text), read.names[0])


def test_workbook(workbook):
    rows = [["Lot 7"], [], [None, "size", "life"], [None, 1.234, "5000+"], [None, "2,5", 20000]]
    read = read_table(workbook(notes=[["in air"]], tests=rows))
    assert read.lines.tolist() == [4, 5]
    assert read.numbers("size").tolist() == [1.234, 2.5]
    assert run_outs_in(read, "life").tolist() == [True, False]
    path = workbook(first=rows, second=[["life"], [7]])
    assert read_table(path, sheet="Second").texts("life") == ["7"]
    for sheet in (None, "third"):
        with pytest.raises(InputError, match=r"Set `sheet`.*first, second"):
            read_table(path, sheet=sheet)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


def test_limits(table, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "CELL_LIMIT", 5)
    with pytest.raises(InputError, match="over 5 cells"):
        table(PLAIN)
    monkeypatch.setattr("jaxrel.tables.workbook.SIZE_LIMIT", 2**20)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 2**21)
    with pytest.raises(InputError, match="unpacks to over 1 MB"):
        read_table(tmp_path / "big.xlsx")


@pytest.mark.parametrize(
    ("name", "life", "rows", "run_outs"),
    [
        ("shock_absorber.csv", "miles", 38, 27),
        ("bearing_cage.csv", "hours", 25, 19),
        ("ball_bearing.csv", "megacycles", 23, 0),
        ("woehler_flagged.csv", "cycles n", 30, 8),
        ("woehler_plain.csv", "cycles n", 30, 0),
        ("woehler_452_tests.xlsx", "cycles n", 452, 0),
        ("load_series.csv", "column 1", 10001, 0),
    ],
)
def test_real_tables(name, life, rows, run_outs):
    read = read_table(shared(f"data/fatigue/{name}"))
    assert (len(read.numbers(life)), run_outs_in(read, life).sum()) == (rows, run_outs)


def test_fuzz(table):
    chance = random.Random(1)
    pieces = [*',,;\t|  \n\n\n"#+-.>[]', "1", "25", "1.5", "000", "life", "failed", "MPa", "sep="]
    for _ in range(1500):
        text = list(chance.choice([PLAIN, ""]))
        for _ in range(chance.randint(1, 12)):
            text.insert(chance.randint(0, len(text)), chance.choice(pieces))
        try:
            read = table("".join(text))
            for name in read.names:
                assert len(run_outs_in(read, name)) == len(read)
                assert np.isfinite(read.numbers(name, marked=True)).all()
        except InputError:
            pass


@pytest.mark.parametrize(
    "label", ["Avg", "Max", "StDev", "Mean life", "Standard deviation", "Mittelwert", "# 4"]
)
def test_a_row_that_is_left_out_is_named(table, label):
    found = table(f"specimen,life\n#1,10\n#3a,30\nB,50\n{label},30\n")
    assert found.numbers("life").tolist() == [10, 30, 50]
    assert "line 5" in found.warnings[0]


def test_a_remark_that_a_part_did_not_fail(table):
    assert run_outs_in(table("life,remark\n10,\n30,\n50,did not fail\n"), "life").tolist() == [
        0,
        0,
        1,
    ]


def test_a_stray_cell_far_out_and_too_many_lines(table, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"], book.active["A2"], book.active["XFD5000"] = "life", 7, " "
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="row 5,000 and column 16,384"):
        read_table(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="over 2 lines"):
        table(PLAIN, most=2)


def test_a_comma_far_down_a_column_of_points_is_still_in_doubt(table):
    read = table("\n".join(["id\tload", *["1\t1.234"] * 5000, "2\t1,234"]))
    with pytest.raises(InputError, match="line 5002"):
        read.numbers("load")
