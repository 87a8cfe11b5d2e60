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
        (b"PK\x03\x04", "Save the sheet as CSV"),
    ],
    ids=str,
)
def test_a_faulty_file_gets_the_cause_and_the_row(tmp_path, text, message):
    with pytest.raises(dd.FeDDError, match=message):
        read(tmp_path, text, "x", "y")


def test_missing_rows_of_a_logger_are_reported(tmp_path):
    text = "".join(f"{hour},1\n" for hour in range(48) if not 20 < hour < 25)
    with pytest.warns(dd.FeDDWarning, match="gap before row 22"):
        read(tmp_path, text)
