"""CSV as people save it."""

import bz2
import csv
import gzip
import http.server
import io
import lzma
import threading
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dkmeans import KMeans, open_data
from dkmeans.errors import InputError
from dkmeans.readers.tables.text import charsets as decoding
from dkmeans.readers.tables.text import segments

NAN = np.nan
CLEAN = "name,x,y\nann,1.5,2\nbob,-3,4000.25\ncy,0.07,6\n"
ROWS = [[1.5, 2], [-3, 4000.25], [0.07, 6]]
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "dos end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": "name   x     y\n ann  1.5    2 \n bob  -3\t4000.25\n cy 0.07  6\n",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'name,x,y\nann,"1,5",2\nbob,-3,"4000,25"\ncy,"0,07",6\n',
    "grouped thousands": CLEAN.replace("4000.25", '"4,000.25"'),
    "continental thousands": "name;x;y\nann;1,5;2\nbob;-3;4.000,25\ncy;0,07;6\n",
    "number formats": "name,x,y\nann,+1.5,$2\nbob,(3),4 000.25 €\ncy,7%,\uff16\n",
    "trailing minus": CLEAN.replace("-3", "3-"),
    "typeset minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "quoted line break": CLEAN.replace("bob", '"b,\n1,2\n""ob"""'),
    "inch mark": CLEAN.replace("bob", 'bob 5" tall'),
    "padding": CLEAN.replace(",", " ,  "),
    "padding before quotes": CLEAN.replace("bob,-3", ' "b,ob" , "-3"'),
    "blank rows": CLEAN.replace("bob", "\n   \n,,\nbob") + ",,\n\n",
    "title": "Sales, 2024\n\n" + CLEAN,
    "title in a spreadsheet": "Sales,,\nRows,3,\n,,\n" + CLEAN,
    "comments": "# made by a logger\n# rate, 5, 7\n" + CLEAN,
    "groups above the names": ",size,size\n" + CLEAN,
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in the data": "name,x,y\nann,1.5,2,\nbob,-3,4000.25,\ncy,0.07,6,\n",
    "row names of R": 'x,y\n"ann",1.5,2\n"bob",-3,4000.25\n"cy",0.07,6\n',
    "savetxt": "# x y\n1.5 2\n-3 4000.25\n0.07 6\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_clean_rows(way, opened, values):
    data = opened(SAVED[way])
    assert data.schema.names == ("x", "y")
    assert_array_equal(values(data), ROWS)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("1.5,2\n3,4\n", [[1.5, 2], [3, 4]]),
        ("1,5;2,5\n3,5;4\n", [[1.5, 2.5], [3.5, 4]]),
        ("1,5\t2,5\n3,5\t4,5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("7\n8.5\n", [[7], [8.5]]),
        ("7,8\n", [[7, 8]]),
        ("a,1,2\nb,3,5\n", [[1, 2], [3, 5]]),
        ("A title\n7,2\n3.5,5\n", [[7, 2], [3.5, 5]]),
        ("NA,NA\n1,\n3,5\n4,7\n", [[NAN, NAN], [1, NAN], [3, 5], [4, 7]]),
        ("0,1,2\n3,4,5\n6,7,8\n", [[0, 1, 2], [3, 4, 5], [6, 7, 8]]),
    ],
)
def test_no_header_loses_no_row(text, rows, opened, values):
    data = opened(text)
    assert data.schema.names is None
    assert_array_equal(values(data), rows)


@pytest.mark.parametrize("names", ["0,1", "2019,2020"])
def test_numbers_as_names(names, opened, values):
    data = opened(f"{names}\n0.5,0.25\n1.5,7.5\n")
    assert data.schema.names == tuple(names.split(","))
    assert_array_equal(values(data), [[0.5, 0.25], [1.5, 7.5]])


@pytest.mark.parametrize(
    ("text", "option", "settled", "rows"),
    [
        ('x,y\n"1,234",5\n', "--decimal", {"decimal": ","}, [[1.234, 5]]),
        ('x,y\n"1,234",5\n', "--decimal", {"decimal": "."}, [[1234, 5]]),
        ("x;y\n1.234;5\n", "--decimal", {"decimal": ","}, [[1234, 5]]),
        ("x\n1,5\n2,25\n", "--decimal", {"decimal": ","}, [[1.5], [2.25]]),
        ("0,1,2\n5,3,9\n", "--header", {"header": 1}, [[5, 3, 9]]),
        ("0,1,2\n5,3,9\n", "--header", {"header": "none"}, [[0, 1, 2], [5, 3, 9]]),
        ("id,7,3\n1,5,9\n2,4,4\n", "--header 1", {"header": "1"}, [[1, 5, 9], [2, 4, 4]]),
        ('"Title\nx,y\n1,2\n', "quote", {"header": 2}, [[1, 2]]),
        ("40.5,41,43,44,47\n3,1,4,1,5\n", "--header", {"header": 1}, [[3, 1, 4, 1, 5]]),
        ("a,b\n1,5,9,2\n2,4,4,1\n", "--header", {"header": "none"}, [[1, 5, 9, 2], [2, 4, 4, 1]]),
    ],
)
def test_true_ambiguity_names_the_option_that_settles_it(
    text, option, settled, rows, opened, values
):
    with pytest.raises(InputError, match=rf"t\.csv, line \d: .*{option}"):
        values(opened(text))
    assert_array_equal(values(opened(text, **settled)), rows)


def test_whole_numbers_then_a_decimal_a_blank_and_a_word(opened, values, short_segments):
    start = 'note,price\n"two\nlines",0\n\n' + "a,7\n" * 1500
    assert_array_equal(values(opened(start + "a,2.5\na,\n"))[-3:], [[7], [2.5], [NAN]])
    with pytest.raises(InputError, match=r't\.csv, line 1506, column "price": .* missing'):
        KMeans(1).fit(opened(start + "a,2.5\na,\n"))
    word = r't\.csv, line 1507: "n/a\?" in column "price" is not a number'
    with pytest.raises(InputError, match=word):
        values(opened(start + "a,2.5\na,\na,n/a?\n" + "a,7\n" * 900 + "a,later\n"))


@pytest.mark.parametrize("line", [2, 3, 4])
@pytest.mark.parametrize("text", ["x,y\n1,2\n3,5\n8,6\n", "n,y\na,2\nb,5\nc,6\n"])
def test_a_stray_word_never_drops_a_feature_or_a_row(text, line, opened, values):
    lines = text.splitlines()
    lines[line - 1] = lines[line - 1][:2] + "oops"
    with pytest.raises(InputError, match=f'line {line}: "oops" in column "y"'):
        values(opened("\n".join(lines)))


def test_spellings_of_missing_and_nodata(opened, values):
    marks = ["", "NA", " n/a ", "NaN", "null", "None", "-", "?", "#N/A", "\\N", "-999", "lost"]
    data = opened("x,y\n" + "".join(f"1,{m}\n" for m in [5, *marks]), nodata=[-999, "lost"])
    assert_array_equal(values(data)[:, 1], [5] + [NAN] * len(marks))


def test_what_shows_only_after_the_first_rows(opened, values, short_segments):
    data = opened("a;b;c;d\n" + "7;;;\n" * 1200 + "1,5;4;word;\n")
    assert data.schema.names == ("a", "b")
    assert_array_equal(values(data)[-2:], [[7, NAN], [1.5, 4]])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (CLEAN.replace("ann", ",kg,m\nann"), "line 2: .* units"),
        (CLEAN.replace("ann", ",-,-\nann"), "line 2: .* units"),
        (CLEAN + "Total,-1.43,4008.25\n", "line 5: .* totals"),
        (",x,y\n0,1.5,2\n1,-3,4000.25\n2,0.07,6\n", "row number, so it is left out"),
    ],
)
def test_what_is_no_data_is_left_out_with_a_warning(text, warning, opened, values):
    with pytest.warns(UserWarning, match=warning):
        assert_array_equal(values(opened(text)), ROWS)


def test_addresses_do_not_set_the_decimal_mark(opened):
    assert opened("ip,x\n192.168.100.200,1\n192.168.100.201,2\n").schema.names == ("x",)


@pytest.mark.parametrize(("name", "value"), [("zip", "01234"), ("Order date", "45322")])
def test_codes_and_serial_dates_are_taken_with_a_warning(name, value, opened, values):
    with pytest.warns(UserWarning, match=f'"{name}" .* yet is clustered'):
        assert_array_equal(values(opened(f"{name},x\n{value},2\n")), [[int(value), 2]])


def test_a_company_called_total_is_data(opened, values):
    assert_array_equal(values(opened("n,x\nShell,5\nBP,4\nTotal,3\n")), [[5], [4], [3]])


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Größe"), ("cp1251", "Средняя цена товара"), ("cp932", "商品の平均価格です")],
)
def test_legacy_code_pages(encoding, name, opened, values):
    content = CLEAN.replace("x", name).encode(encoding)
    with pytest.warns(UserWarning, match=f"guessed to be {encoding}.*--encoding"):
        assert opened(content).schema.names == (name, "y")
    assert_array_equal(values(opened(content, encoding=encoding)), ROWS)
    with pytest.raises(InputError, match="line 1: this is not valid utf-8"):
        opened(content, encoding="utf-8")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "dee,1\n", "line 5: this row has 2 cells, but the table has 3"),
        (CLEAN + "dee,1,2,3\n", "line 5: this row has 4 cells"),
        (CLEAN + '"dee,1,2\neve,3,4\n', "line 5: a quote"),
        (CLEAN + '"dee,1,2\n"eve",3,4\n', "line 5: a quote"),
        ("x,y\n", "no rows|no numeric"),
        ("\n \n", "no rows"),
        ("a,b\nc,d\n", r'no numeric column.*"a" \(text\)'),
        (bytes(range(256)) * 4, "not a text file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Cannot read"),
    ],
)
def test_broken_files(content, message, opened, values):
    with pytest.raises(InputError, match=rf"(?=.*t\.csv).*({message})"):
        values(opened(content))


@pytest.mark.parametrize("start", ["dee,1,", '"dee\n'])
def test_overlong_rows_are_refused(start, opened, values, monkeypatch, short_segments):
    monkeypatch.setattr(decoding, "LONGEST_LINE", 5000)
    filler = "7\n" if '"' in start else "77"
    with pytest.raises(InputError, match="line 1505: this row is longer than the limit"):
        values(opened(CLEAN + "a,1,2\n" * 1500 + start + filler * 5000))


@pytest.mark.parametrize(
    "option", [{"delimiter": "ab"}, {"decimal": ";"}, {"encoding": "zip"}, {"header": 0}]
)
def test_bad_options(option, opened):
    with pytest.raises(InputError, match=f"{next(iter(option))} must be"):
        opened(CLEAN, **option)


def _zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", data)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": partial(pa.compress, codec="zstd", asbytes=True),
    "lz4": partial(pa.compress, codec="lz4", asbytes=True),
    "zip": _zipped,
}


@pytest.mark.parametrize("suffix", PACKERS)
def test_compression(suffix, opened, values):
    assert_array_equal(values(opened(PACKERS[suffix](CLEAN.encode()), f"t.csv.{suffix}")), ROWS)


def test_files_of_a_glob_join_by_name(tmp_path, values):
    files = {1: "x,y\n", 2: "x,y\n1,2\n", 3: "x,y\n7,8\n", 4: "9,3\n", 10: "Y;z;X\n4,5;0;3\n"}
    for number, text in files.items():
        (tmp_path / f"part{number}.csv").write_text(text)
    assert_array_equal(values(open_data(tmp_path / "*.csv")), [[1, 2], [7, 8], [9, 3], [3, 4.5]])
    (tmp_path / "part11.csv").write_text("x,y\n1,2\n3,\n")
    with pytest.raises(InputError, match=r'part11\.csv, line 3, column "y"'):
        KMeans(1).fit(tmp_path / "*.csv")
    (tmp_path / "part11.csv").write_text("x,w\n1,2\n")
    with pytest.raises(InputError, match=r'part11\.csv has no column "y"'):
        values(open_data(tmp_path / "*.csv"))


def test_a_web_server_without_ranges(tmp_path, values):
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            rows = values(open_data(f"http://127.0.0.1:{server.server_port}/t.csv.gz"))
        finally:
            server.shutdown()
    assert_array_equal(rows, ROWS)


def test_text_is_parsed_once_and_scratch_is_removed(tmp_path, values):
    path, scratch = tmp_path / "t.csv", tmp_path / "scratch"
    path.write_text("x,w,kind\n1,2,b\n5,6,a\n")
    data = open_data(path, scratch=scratch).excluding(["w", "kind"])
    assert_array_equal(values(data), [[1], [5]])
    path.unlink()
    assert_array_equal(values(data.matching(data.schema)), [[1], [5]])
    assert_array_equal(values(data.per_row("w", "sample_weight")), [2, 6])
    assert_array_equal(values(data.per_row("kind", "truth")), [1, 0])
    assert any(scratch.iterdir())
    del data
    assert not any(scratch.iterdir())


@settings(max_examples=40)
@given(
    rows=st.lists(
        st.tuples(st.text('ab ,;\t"\n\ré', max_size=8), st.floats(), st.integers(-99, 99)),
        min_size=1,
        max_size=12,
    ),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    size=st.integers(1, 90),
)
def test_what_the_csv_module_writes_comes_back_however_it_is_cut(
    rows, delimiter, quoting, size, opened, values, monkeypatch
):
    monkeypatch.setattr(segments, "SEGMENT_BYTES", size)
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting)
    writer.writerows([("note", "x", "y"), *rows])
    data = opened(text.getvalue(), columns=["x", "y"])
    assert_array_equal(values(data), [row[1:] for row in rows])
    notes = pa.concat_tables(data.batches(["note"]))["note"].to_pylist()
    assert notes == [row[0].strip() or None for row in rows]


@pytest.mark.filterwarnings("ignore:.*row number")
@pytest.mark.parametrize(
    "name", ["penguins", "penguins_raw", "winequality-red", "winequality-white"]
)
def test_public_tables_read_as_in_pandas(name, shared_data, values):
    path = shared_data / "tables" / f"{name}.csv"
    frame = pd.read_csv(path, sep=";" if "wine" in name else ",")
    numbers, data = frame.select_dtypes("number"), open_data(path)
    assert data.schema.names == tuple(numbers.columns)
    np.testing.assert_allclose(values(data), numbers, rtol=1e-15)  # pandas may be off by one bit
    labels = KMeans(3, missing="skip", random_state=0).fit_predict(data)
    assert_array_equal(np.asarray(labels) == -1, numbers.isna().any(axis=1))
