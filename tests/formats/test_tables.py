import gzip

import numpy as np
import pandas as pd
import pytest

import stochcore as sc

from support.data import DATA, require_data

CLEAN = "date,Zürich,b\n2024-01-31,1234.5,-0.25\n2024-02-29,2,\n2024-03-15,0.125,7\n"
VALUES = [[1234.5, -0.25], [2, np.nan], [0.125, 7]]
EUROPEAN = "date;Zürich;b\n31.01.2024;1.234,5;-0,25\n29.02.2024;2;#NV\n15.03.2024;0,125;7\n"


@pytest.fixture
def file(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        EUROPEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be")),
        gzip.compress(CLEAN.encode(), mtime=0),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n", "\n,,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", "|", " ; ")),
        CLEAN.replace("2,\n", "2,NA\n").replace(",", "   "),
        "sep=;\n" + EUROPEAN,
        "Prices, by month\nMade in 2024,,\n\n" + CLEAN + "\nSource: ours, 2024 edition\n",
        "# a comment\n" + CLEAN.replace("b\n", "b\n,(EUR),(EUR)\n"),
        CLEAN.replace("2024-03", "date,Zürich,b\n2024-03"),
        "Missing data are -99.99.\n" + CLEAN.replace("2,\n", "2,-99.99\n"),
        CLEAN.replace("1234.5", '"$1,234.50"').replace("-0.25", "(0.25)").replace("0.125", "12.5%"),
        CLEAN.replace("1234.5", "1\u00a0234.5").replace("-0.25", "\u22122.5D-1"),
        CLEAN.replace("2024-01-31", "1/31/24").replace("2024-02-29", "02/29/2024").replace("2024-03-15", "15 Mar 2024"),
        CLEAN.replace("2024-01-", "202401").replace("2024-02-", "202402").replace("2024-03-", "202403"),
    ],
)
def test_every_spelling_gives_the_same_table(file, text):
    table = sc.read_table(file(text))
    np.testing.assert_array_equal(table, VALUES)
    assert list(table.columns) == ["Zürich", "b"]
    assert list(table.index) == list(pd.to_datetime(["2024-01-31", "2024-02-29", "2024-03-15"]))


def test_dates_may_come_last_and_remarks_are_left_out(file):
    with pytest.warns(sc.StochcoreWarning, match="'note' holds no number"):
        table = sc.read_table(file("a,b,note,when,c\n1.5,2,good,2024-01-31,5\n3,4,,2024-02-29,6\n"))
    assert (table.to_numpy().tolist(), table.index.name) == ([[1.5, 2, 5], [3, 4, 6]], "when")


def test_a_code_page_is_assumed_aloud(file):
    with pytest.warns(sc.StochcoreWarning, match="Windows-1252"):
        assert sc.read_table(file(CLEAN.encode("cp1252"))).columns[0] == "Zürich"
    assert sc.read_table(file(CLEAN.encode("cp850")), encoding="cp850").columns[0] == "Zürich"


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        ("a;b\n1.234;2.500\n7;8\n", r"line 2: '1.234' .* decimal", {"decimal": ","}, [1234, 2500]),
        ("d,a\n01/02/2024,1.5\n01/03/2024,2\n", "line 2: .* dayfirst", {"dayfirst": True}, [1.5]),
        ("1,5\n2,25\n", "one number or several", {"decimal": ","}, [1.5]),
        ("a,b\n-999,1\n5,2\n", r"line 2: .* missing=\[-999\]", {"missing": []}, [-999, 1]),
        ("a,b\n4,5\n\nNext\na,b\n7,9\n", "2 tables, at lines 2, 6", {"table": 2}, [7, 9]),
        ("a,b\n1,4\n2,4\n3,5\n", "labels or data", {"index": 0}, [1, 4]),
        ("1,2,3\n5,7,9\n", "names or data", {"header": False}, [1, 2, 3]),
        ("a,b,c\n5,x,7\n5,6,8\n", "line 2: 'x' in column 'b' is not a number", {"missing": ["x"]}, [5, np.nan, 7]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(file, text, message, options, first):
    with pytest.raises(sc.FormatError, match=message):
        sc.read_table(file(text))
    np.testing.assert_array_equal(sc.read_table(file(text), **options).iloc[0], first)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n1.5,2,3\n4,5\n6,7,8\n", "line 3: this row has 2 cells, but the header has 3"),
        ("a;b\n1,5;2\n3.25;4\n", "line 3: '3.25' .* does not fit the decimal mark ','"),
        ("d,a\n2024-01-01,1.2x\n2024-01-02,3.5\n", "line 2"),
        ("d,a\n2024-01-01,3.5\n2024-01-02,1.2x\n", "line 3"),
        ("d,a\n2024-01-01,3.5\n2024-01-02,oops\n2024-01-03,1\n", "line 3"),
        ("d,a\n2024-01-01,3.5\n2024-02-30,1\n2024-03-01,1\n", "line 3: .* not a date"),
        ("a,a\n1.5,2\n", "line 1: two columns are named 'a'"),
        ("a,b\n1.5,1e999\n", "line 2: .* not a finite number"),
        ("nothing here\n", "no table"),
        ("", "no table"),
        (b"PK\x03\x04\x00\x00\xff", "save a workbook as CSV"),
    ],
)
def test_a_fault_is_placed(file, text, message):
    with pytest.raises(sc.FormatError, match=message):
        sc.read_table(file(text))


def test_wide_and_long_tables_give_the_same_paths(file):
    load, price = file("path,1,2\nx,10.5,11\ny,12,13\n", "load.csv"), file("path;1;2\nx;1,5;2\ny;3;4\n", "price.csv")
    long = "scenario,step,probability,load,price\nx,2,0.25,11,2\nx,1,0.25,10.5,1.5\ny,1,0.75,12,3\ny,2,0.75,13,4\n"
    wide, listed = sc.read_paths(load, price), sc.read_paths(file(long))
    assert np.asarray(wide).tolist() == listed.values.tolist() == [[[10.5, 1.5], [11, 2]], [[12, 3], [13, 4]]]
    assert (wide.labels[2], listed.labels) == (["load", "price"], (["x", "y"], [1, 2], ["load", "price"]))
    assert listed.probabilities.tolist() == [0.25, 0.75]
    for text, message in (
        (long.replace("y,2,0.75,13,4\n", ""), "line 4: the path y lacks the step 2"),
        (long.replace("y,2", "y,1"), "line 5: the path y has the step 1 twice"),
        (long.replace("0.25", "-0.25"), "line 3: the probability -0.25"),
    ):
        with pytest.raises(sc.FormatError, match=message):
            sc.read_paths(file(text))
    with pytest.raises(sc.FormatError, match="the path 'z' where"):
        sc.read_paths(load, file("path,1,2\nx,1.5,2\nz,3,4\n"))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("returns/10_Industry_Portfolios/10_Industry_Portfolios.CSV", {"skiprows": 11}),
        ("returns/49_Industry_Portfolios/49_Industry_Portfolios.CSV", {"skiprows": 11, "na_values": [-99.99]}),
        ("returns/stock_prices/stock_prices.csv", {}),
        ("returns/vanderbei8/vanderbei8.csv", {}),
        ("hydro/brazil4/hist_2.csv", {"sep": ";"}),
        *((f"hydro/brazil4/{name}.csv", {}) for name in ("demand", "deficit", "exchange", "hydro", "thermal_3", "mu")),
    ],
)
def test_public_tables_match_pandas_when_it_is_told_their_form(name, options):
    require_data()
    np.testing.assert_allclose(sc.read_table(DATA / name), pd.read_csv(DATA / name, index_col=0, **options), rtol=1e-13)
