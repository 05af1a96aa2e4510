"""Files as people save them give the clean table, or one line that names the cause."""

import datetime
import gzip
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mixedsel.errors import (
    DataError,
    FileError,
    MissingDependencyError,
    MixedSelWarning,
    OptionError,
)
from mixedsel.files import read_table
from mixedsel.tables import check_text

pytestmark = pytest.mark.filterwarnings("error::mixedsel.errors.MixedSelWarning")

CLEAN = "größe,day,site\n1.5,0,Zürich\n-2.25,1,São Paulo\n1234.5,2,None\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines()
TABLE = pd.DataFrame(
    {"größe": [1.5, -2.25, 1234.5], "day": [0, 1, 2], "site": ["Zürich", "São Paulo", "None"]}
)
NUMBERED = "".join(f'"{number}",{row}\n' for number, row in enumerate(ROWS, 1))

SAME = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " ").replace("São Paulo", '"São Paulo"'),
    "decimal commas": GERMAN,
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "sep line": "sep=;\n" + GERMAN,
    "thousands with points": GERMAN.replace("1234", "1.234"),
    "thousands with commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands with spaces": GERMAN.replace("1234", "1\u202f234"),
    "unicode minus": CLEAN.replace("-", "−"),
    "title": "Growth, by site\n\n" + CLEAN,
    "padded title": "Growth;;\n;;\n" + GERMAN,
    "export details": "Exported:,2024-01-01\nRows:,3\n" + CLEAN,
    "group names": "Measured,,Place\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "empty columns": "".join(f",{row.replace(',', ',,')},\n" for row in CLEAN.splitlines()),
    "trailing delimiters": HEADER + "\n" + "".join(f"{row},\n" for row in ROWS),
    "padding": CLEAN.replace(",", "\xa0 , "),
    "decomposed": CLEAN.replace("ö", "o\u0308").replace("ü", "u\u0308"),
    "row names": f'"",{HEADER}\n{NUMBERED}',
    "short header": f"{HEADER}\n{NUMBERED}",
    "pandas index": f"Unnamed: 0,{HEADER}\n{NUMBERED}",
    "footer": CLEAN + "\nSource: the survey, 2024\n3 rows exported,,\n",
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def column(read, cells, sep=";", **options):
    rows = "".join(f"{cell}{sep}a\n" for cell in cells)
    return read(f"x{sep}g\n{rows}", **options)["x"]


@pytest.mark.parametrize("name", SAME)
def test_variants_give_the_clean_table(read, name):
    frame = read(SAME[name])
    pd.testing.assert_frame_equal(frame, TABLE, check_exact=True, check_index_type=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows"),
        ("x,y,x\n1,2,3\n", "line 1 has 2 columns named 'x'"),
        ("x,y\n1,2\n\n3,4,5\n6,7\n", r"line 4 \('3', ...\) has 3 cells.*quote"),
        (CLEAN + "7.5,3", "line 5 .* 2 cells.*truncated"),
        (CLEAN + '7.5,3,"Ber', "quote in line 5"),
        ("x,y\n249,56,0\n258,7,1\n250,8,2\n", "line 2 .* 3 cells"),
        ("x;g\n12;a\n1,234;b\n", "'1,234' in line 3, column 'x'.*decimal="),
        ("x;g\n1.234;a\n", "could be 1.234 or 1234"),
        ('x,g\n"1,234",a\n', "decimal="),
        ("1.5,2\n2.5,3\n", "line 1 holds numbers.*header_row=1"),
        ("x,y\nms,kg\n1,2\n3,4\n", "lines 1 and 2.*units"),
        (CLEAN.encode() + "1,3,Genève\n".encode("cp1252"), "line 5.*encoding="),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        (b"PK\x03\x04\x14\x00", "truncated workbook"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "save it as xlsx"),
        ('[{"x": 1}]', "JSON"),
    ],
)
def test_refusals_name_the_cause_in_one_line(read, content, message):
    with pytest.raises(FileError, match=rf"table\.csv.*{message}") as caught:
        read(content)
    assert "\n" not in str(caught.value)


def test_missing_file_and_folder(tmp_path):
    (tmp_path / "sleep.csv").touch()
    with pytest.raises(FileError, match=r"no such file.*'sleep\.csv'"):
        read_table(tmp_path / "slep.csv")
    with pytest.raises(FileError, match="folder"):
        read_table(tmp_path)


@pytest.mark.parametrize(
    "option", [{"sep": ";;"}, {"decimal": ";"}, {"encoding": "ansi-ish"}, {"header_row": 0}]
)
def test_bad_options(read, option):
    with pytest.raises(OptionError, match=next(iter(option))):
        read(CLEAN, **option)


def test_options_settle_what_is_ambiguous(read):
    assert column(read, ["1,234"], decimal=",").tolist() == [1.234]
    assert column(read, ["1,234"], decimal=".").tolist() == [1234]
    assert read("a,b\nx,y\n1,2\n", header_row=2).to_dict("list") == {"x": [1], "y": [2]}
    assert read("x:y\n1:2\n", sep=":").to_dict("list") == {"x": [1], "y": [2]}


def test_other_columns_settle_the_decimal_mark(read):
    assert read("x;y;z\n1,234;1.234;0,5\n").iloc[0].tolist() == [1.234, 1234, 0.5]
    assert column(read, ["1.234"], sep=",").tolist() == [1.234]
    assert column(read, ["0,5"] * 500 + ["1.234"]).iloc[-1] == 1234
    assert column(read, ["0,5", "1,5", "2.5"]).tolist() == [0.5, 1.5, 2.5]


@pytest.mark.parametrize(("word", "encoding"), [("Москва", "cp1251"), ("Wrocław", "cp1250")])
def test_other_code_pages_warn(read, word, encoding):
    content = f"x,g\n1,{word}\n".encode(encoding)
    with pytest.warns(MixedSelWarning, match="line 2.*encoding="):
        read(content)
    assert read(content, encoding=encoding)["g"].tolist() == [word]


@pytest.mark.parametrize("marker", ["", "NA", ".", "#N/A", "NaN", "NULL", " NA "])
def test_missing_values(read, marker):
    frame = read(f"x,n,g\n1.5,1,None\n{marker},{marker},{marker}\n2.5,2,b\n{marker},3,b\n")
    assert frame["x"].dtype == float
    assert frame.dropna().to_dict("list") == {"x": [1.5, 2.5], "n": [1, 2], "g": ["None", "b"]}


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"na_rep": "nan"}])
def test_floats_round_trip(read, style):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=900) * 10.0 ** rng.integers(-30, 30, 900)})
    frame["y"] = np.where(np.arange(900) == 800, np.nan, rng.normal(size=900))
    pd.testing.assert_frame_equal(read(frame.to_csv(**style)), frame, check_exact=True)


def test_labels_stay_distinct(read):
    for cells in (["01", "1"], ["9007199254740993", "9007199254740992"]):
        assert column(read, cells).tolist() == cells
    assert column(read, ["1.1", "1.10"], text=["x", "absent"]).tolist() == ["1.1", "1.10"]


def test_booleans_and_dates(read):
    assert column(read, ["TRUE", "FALSE"]).dtype == bool
    assert column(read, ["TRUE", "NA"]).tolist() == [True, pd.NA]
    for cell in ("2024-01-31", "31.01.2024", "1/31/2024", "31 Jan 2024"):
        assert column(read, [cell, ""]).tolist() == [pd.Timestamp(2024, 1, 31), pd.NaT]
    with pytest.warns(MixedSelWarning, match="01/02/2024"):
        assert column(read, ["01/02/2024"]).tolist() == ["01/02/2024"]


def test_percentages_warn(read):
    with pytest.warns(MixedSelWarning, match="percent"):
        column(read, [f"{number}%" for number in range(30)])


@pytest.mark.parametrize(
    ("cells", "sep"),
    [
        (["1.5", "2.5", "oops", "3.5"], ","),
        (["1,5", "2,5", "<0,1", "3,5"], ";"),
        (["1,5", "2,5", "1,2,3", "3,5"], ";"),
        (["1'000,5", "2,5", "oops", "3,5"], ";"),
        (["1.234", "2.345", '"12,5"', "3.456"], ","),
    ],
)
def test_the_model_names_the_stray_cell(read, cells, sep):
    values = column(read, cells, sep)
    stray = cells[2].strip('"')
    with pytest.raises(DataError, match=f"'{stray}' in row 2"):
        check_text("x", values.array, values.index, needs_numbers=False)


def test_a_late_stray_cell_leaves_the_rest_as_written(read):
    cells = ["1,50"] * 500 + ["oops"]
    assert column(read, cells).tolist() == cells


def test_totals_are_left_out_with_a_warning(read):
    with pytest.warns(MixedSelWarning, match="Line 4"):
        assert read("g,x\na,1\nb,2\nTotal,3\n")["x"].tolist() == [1, 2]
    assert len(read("g,x\na,1\nTotal,1\na,2\nTotal,2\n")) == 4


def test_odd_shapes(read):
    assert read("x\n1.5\n\n2.5\n")["x"].tolist() == [1.5, 2.5]
    assert list(read("id,2019,2020\n1,2.5,3\n2,3.5,4\n")) == ["id", "2019", "2020"]
    assert list(read("x,,y\n1,a,3\n2,b,4\n")) == ["x", "column2", "y"]
    assert read('x,g\n1,"a\nb"\n2,5" disc\n')["g"].tolist() == ["a\nb", '5" disc']
    assert read("x,g\n1,a;b;c\n2,d;e;f\n")["g"].tolist() == ["a;b;c", "d;e;f"]


def test_workbook(tmp_path):
    book, day = openpyxl.Workbook(), datetime.datetime(2024, 1, 31)
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet("data")
    for row in (
        ["Growth"],
        [],
        [None, "x ", "id", "ok", "day", "site"],
        [None, 1.234, "01", True, day, "north"],
        [None, "#N/A", 1, False, day],
    ):
        sheet.append(row)
    sheet.merge_cells("F4:F5")
    book.create_sheet("more").append(["y", "z"])
    book["more"].append([1, "=A2+1"])
    book.save(path := tmp_path / "book.dat")
    frame = read_table(path)
    assert frame.iloc[0].tolist() == [1.234, "01", True, day, "north"]
    assert frame.iloc[1].dropna().to_dict() == {"id": "1", "ok": False, "day": day, "site": "north"}
    pd.testing.assert_frame_equal(read_table(path, sheet=2), frame)
    with pytest.raises(FileError, match="Did you mean 'data'"):
        read_table(path, sheet="date")
    with pytest.raises(FileError, match="formula in cell B2"):
        read_table(path, sheet="more")


def test_parquet(read):
    pytest.importorskip("pyarrow")
    content = TABLE.set_axis([7, 3, 5]).to_parquet()
    pd.testing.assert_frame_equal(read(content), TABLE, check_index_type=True)
    assert read(TABLE.set_index("day").to_parquet(), text=["day"])["day"].tolist() == list("012")
    with pytest.raises(FileError, match="truncated"):
        read(content[:-20])


def test_parquet_without_pyarrow(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(MissingDependencyError, match="pip install pyarrow"):
        read(b"PAR1\x15\x04")


def test_formulas_that_xlsxwriter_could_not_calculate(tmp_path):
    import xlsxwriter

    def write(results):
        with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["x", "y"])
            for row, result in enumerate(results, 1):
                sheet.write(row, 0, row)
                sheet.write_formula(row, 1, f"=A{row + 1} - 1", value=result)
        return tmp_path / "book.xlsx"

    with pytest.raises(FileError, match="formula in cell B2 has no stored result"):
        read_table(write([0, 0, 0]))
    assert list(read_table(write([0, 1, 2])).y) == [0, 1, 2]
