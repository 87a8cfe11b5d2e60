import pytest

import fe_dd as dd

CLEAN = "time,température\n0,1.5\n3600,-2.25\n7200,1000\n"
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "decimal commas": "time;température\n0;1,5\n3600;-2,25\n7200;1.000,0\n",
    "quoted": '"time","température"\n"0","1.5"\n"3,600.0","\u22122.25"\n"7200","1e3"',
    "title and units": "Site 4, 2024\n\nTime,Température\ns,°C\n0,1.5\n,\n3600,-2.25\n7200,1e3\n\n",
    "units in names": "id,time (s),température [°C]\na,0,1.5\nb,3600,-2.25\nc,7200,1000\n",
    "spaces": "# time  température\n  0  1.5\n 3600  -2.25\n 7200  1000\n",
    "ISO dates": "time,température\n2024-02-29T23:00Z,1.5\n2024-03-01T00:00Z,-2.25\n"
    "2024-03-01T03:00+02:00,1000\n",
    "day first": "time;température\n29.02.2024 23:00;1,5\n01.03.2024 00:00;-2,25\n"
    "01.03.2024 01:00;1000\n",
    "month first": "time,température\n2/29/2024 11:00 PM,1.5\n3/1/2024 12:00 AM,-2.25\n"
    "3/1/2024 1:00 AM,1000\n",
    "named zones": "time,température\n2024-03-31 01:00 CET,1.5\n2024-03-31 03:00 CEST,-2.25\n"
    "2024-03-31 05:00 GMT+3,1000\n",
    "year first": "time,température\n2024/02/01 23:00,1.5\n2024/02/01 24:00,-2.25\n"
    "2024/02/02 1:00,1000\n",
    "compact dates": "time;température\n2024013123;1.5\n2024020100;-2.25\n2024020101;1000\n",
    "clock": "time,température\n0:00:00,1.5\n1:00:00,-2.25\n2:00:00,1000\n",
}


def read(folder, content, *columns, **options):
    (path := folder / "data.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    table = dd.Table.read(path, *columns, **options)
    return table.x.tolist(), table.y.tolist()


@pytest.mark.parametrize("way", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, way):
    expected = [0, 3600, 7200], [1.5, -2.25, 1000]
    assert read(tmp_path, SAVED[way], "time", "température") == expected
    assert read(tmp_path, SAVED[way], *((1, 2) if way == "units in names" else (0, 1))) == expected


def test_options_settle_what_a_file_leaves_open(tmp_path):
    text = "d\ty\n01/02/2024\t1,500\n02/02/2024\t2,500\n"
    assert read(tmp_path, text, dayfirst=True, decimal=",") == ([0, 86_400], [1.5, 2.5])
    assert read(tmp_path, text, dayfirst=False, decimal=".", origin="2024-01-01") == (
        [86_400, 32 * 86_400],
        [1500, 2500],
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n01/02/2024,1\n02/02/2024,2\n", "Row 3 .* ambiguous.*dayfirst"),
        ("x\ty\n0\t1,500\n1\t2,500\n", "Row 2 .* ambiguous.*decimal"),
        ("x,y\n0,1\n1,\n2,3\n", "Row 3 .* gap"),
        ("x,y\n0,1\n1,NaN\n2,3\n", "Row 3 .* gap"),
        ("x,y\n0,1\n\n2,1\n1,3\n", "not sorted.*row 5"),
        ("x,y\n0,1\n1,warm\n", "Row 3 .* not a number"),
        ("x,y\n0,1,5\n1,2,5\n", "Row 2 .* more cells"),
        ("a,b\n0,1\n1,2\n", r"no header with 'x' and 'y'.*\['a', 'b'\]"),
        ("x,y,y\n0,1,2\n1,2,3\n", "2 columns called 'y'"),
        ("x,y\n", "no rows"),
        ("x,y\n0,1\n#REF!,2\n2,3\n", "Row 3 .* not a number"),
        ("x y z\n0 1 7\n1   8\n2 3 9\n", "gap in row 3"),
        ("x,y,z\n0,21,7\n1,22,8\n2,2", "Row 4 .* cut off"),
        ("x,y\n23:00,1\n23:30,2\n0:00,3\n", "Row 4 .* next day"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
    ],
    ids=str,
)
def test_a_faulty_file_gets_the_cause_and_the_row(tmp_path, text, message):
    with pytest.raises(dd.FeDDError, match=message):
        read(tmp_path, text, "x", "y")


@pytest.mark.parametrize("x", ["day", "hour"])
def test_days_and_times_in_two_columns_are_joined(tmp_path, x):
    text = "day;hour;y\n31.01.2024;23:30;1\n01.02.2024;00:30;2\n"
    assert read(tmp_path, text, x, "y") == ([0, 3600], [1, 2])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,T\n0,1,5\n60,2,5\n", {}, "Row 2 .* more cells"),
        ("t,T\nO,1\n60,2\n120,3\n", {}, "Row 2 .* neither a number"),
        ("t,T (C),T (F)\n0,1,33\n60,2,35\n", {"y": "T"}, "2 columns called 'T'"),
        ("t,heat\n0,1\n60,2\n", {"y": "T"}, "same column"),
        ("t,T\n0,1\n60,2\n", {"origin": "2024-01-01"}, "origin does not apply"),
    ],
    ids=str,
)
def test_columns_by_number_get_the_same_care(tmp_path, text, options, message):
    with pytest.raises(dd.FeDDError, match=message):
        read(tmp_path, text, **options)


def test_days_that_a_spreadsheet_has_counted_are_reported(tmp_path):
    with pytest.warns(dd.FeDDWarning, match="count of days"):
        read(tmp_path, "Date,y\n45667,1\n45667.5,2\n", "date", "y")


def test_missing_rows_of_a_logger_are_reported(tmp_path):
    text = "".join(f"{hour},1\n" for hour in range(48) if not 20 < hour < 25)
    with pytest.warns(dd.FeDDWarning, match="gap before row 22"):
        read(tmp_path, text)
