"""Matrices as people have them: an ordinary file reads as a clean one, and a broken one fails."""

import gzip
import io
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from oracles import seeds
from spoiling import spoilt

import dmdist
from dmdist.frontend.files.matrices import read_array

Q = np.array([[1250.5, 0.25, -0.125], [0.25, 2.5, 0.75], [-0.125, 0.75, 3.0]])
NAMES = ("Zürich", "Café", "Gold")
BARE = "1250.5,0.25,-0.125\n0.25,2.5,0.75\n-0.125,0.75,3\n"
LABELLED = ",Zürich,Café,Gold\nZürich,1250.5,0.25,-0.125\nCafé,0.25,2.5,0.75\nGold,-0.125,0.75,3\n"
EUROPEAN = LABELLED.replace(",", ";").replace(".", ",")
MARKET = "%%MatrixMarket matrix array real symmetric\n3 3\n1250.5\n0.25\n-0.125\n2.5\n0.75\n3\n"


@pytest.fixture
def read(tmp_path):
    def read_content(content, part=""):
        path = tmp_path / "risk.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return dmdist.read_matrix(f"{path}{part}")

    return read_content


def saved(save, *arguments, **keywords):
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


SHEET = [[None, *NAMES], *([name, *row] for name, row in zip(NAMES, Q.tolist()))]
WITH_NAMES = {
    "plain": LABELLED,
    "corner": "asset" + LABELLED,
    "header only": "Zürich,Café,Gold\n" + BARE,
    "row labels only": LABELLED.partition("\n")[2],
    "as R writes it": LABELLED[1:].replace(",", " "),
    "title and notes": f"Risk model 2026\n\n{LABELLED}\nSource: our own\n",
    "blank rows": LABELLED.replace("\n", "\n,,,\n\n"),
    "byte-order mark": LABELLED.encode("utf-8-sig"),
    "utf-16": LABELLED.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": LABELLED.encode("utf-16-be"),
    "code page": LABELLED.encode("cp1252"),
    "mixed encodings": LABELLED.encode().replace("é".encode(), b"\xe9", 1),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1250", "1.250"),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in LABELLED.splitlines()),
    "lower triangle": ",Zürich,Café,Gold\nZürich,1250.5,,\nCafé,0.25,2.5,\nGold,-0.125,0.75,3\n",
    "upper triangle": ",Zürich,Café,Gold\nZürich,1250.5,0.25,-0.125\nCafé,,2.5,0.75\nGold,,,3\n",
    "xlsx": workbook(Notes=[["About this"]], Risk=[["Risk model"], [], *SHEET]),
    "gzip": gzip.compress(LABELLED.encode()),
}
WITHOUT_NAMES = {
    "plain": BARE,
    "spaces": BARE.replace(",", "   "),
    "old Mac": BARE.replace("\n", "\r"),
    "unicode minus": BARE.replace("-", "\u2212"),
    "percentages": "125050%,25%,-12.5%\n25%,250%,75%\n-12.5%,75%,300%\n",
    "triangle": "1250.5\n0.25 2.5\n-0.125 0.75 3\n",
    "savetxt": saved(np.savetxt, Q, header="made by NumPy"),
    "npy": saved(np.save, Q),
    "npz": saved(np.savez_compressed, Q=Q, c=np.ones(3)),
    "sparse npz": saved(scipy.sparse.save_npz, scipy.sparse.csr_array(Q)),
    "mat": saved(scipy.io.savemat, {"H": Q, "f": np.ones(3), "about": "text"}),
    "market array": MARKET,
    "market coordinate": saved(scipy.io.mmwrite, scipy.sparse.coo_array(Q)),
}


@pytest.mark.parametrize("form", WITH_NAMES)
def test_a_labelled_matrix(read, form):
    matrix = read(WITH_NAMES[form])
    assert matrix.values.tolist() == Q.tolist() and dmdist.Quadratic(matrix).names == NAMES


@pytest.mark.parametrize("form", WITHOUT_NAMES)
def test_a_bare_matrix(read, form):
    matrix = read(WITHOUT_NAMES[form])
    assert matrix.values.tolist() == Q.tolist() and matrix.names is None


@pytest.mark.parametrize("labels", [[0, 1, 2], [1, 2, 3], [7203, 6758, 9984], ["a, b", "c", "d"]])
def test_what_pandas_writes(read, labels):
    matrix = read(pd.DataFrame(Q, labels, labels).to_csv())
    assert matrix.values.tolist() == Q.tolist() and matrix.names == tuple(map(str, labels))


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("header", [None, ["Name"], []])
@pytest.mark.parametrize("ends", [NAMES, ("", "as of May", ""), ("daily",) * 3])
@pytest.mark.parametrize("leading", [False, True])
def test_labels_or_notes_in_the_last_column(read, delimiter, header, ends, leading, caplog):
    rows = [[name] * leading + row + [end] for name, row, end in zip(NAMES, Q.tolist(), ends)]
    rows = rows if header is None else [["Asset"] * leading + [*NAMES, *header], *rows]
    matrix = read("".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    named = leading or header is not None or ends == NAMES
    assert np.array_equal(matrix.values, Q) and matrix.names == (NAMES if named else None)
    assert f"column {4 + leading}" in caplog.text


def test_a_triangle_with_its_labels_last_and_a_spoilt_cell_before_them(read):
    matrix = read("1250.5,Zürich\n0.25,2.5,Café\n-0.125,0.75,3,Gold\n")
    assert np.array_equal(matrix.values, Q) and matrix.names == NAMES
    with pytest.raises(dmdist.FileError, match="line 1: value 2 is 'NA'"):
        read("1,NA,0,a\n0,1,0,b\n0,0,1,c\n")


def test_two_columns_of_notes(read):
    assert np.array_equal(read(BARE.replace("\n", ",daily,checked\n")).values, Q)


def test_a_last_column_of_numbers_is_named(read):
    with pytest.raises(dmdist.FileError, match="column 4 holds labels, totals"):
        read(BARE.replace("\n", ",7.5\n"))


def test_a_heading_that_wraps(read):
    assert read(LABELLED.replace("Gold", '"Gold\nbars"')).names[2] == "Gold bars"


def test_a_sheet_or_an_array_is_chosen_by_name(read):
    for content in workbook(A=np.eye(3).tolist(), B=SHEET), saved(np.savez, A=np.eye(3), B=Q):
        assert read(content, ":B").values.tolist() == Q.tolist()
        for part in ("", ":C"):
            with pytest.raises(dmdist.FileError, match=r"'A'.*'B'"):
                read(content, part)


def test_a_triangle_of_zeros_is_taken_as_written_and_says_so(read, caplog):
    assert read("1,2\n0,3\n").values.tolist() == [[1, 2], [0, 3]]
    assert "taken as written" in caplog.text


def test_a_vector_is_a_row_or_a_column(tmp_path):
    for text in ("1,2,3\n", "mean\n1\n2\n3\n", "a,1\nb,2\nc,3\n"):
        (tmp_path / "c").write_text(text)
        assert read_array(tmp_path / "c").tolist() == [1, 2, 3]


HUGE_NPY = saved(
    np.lib.format.write_array_header_1_0,
    {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**9)},
)
BROKEN = {
    "ragged": (BARE.replace("2.5,", ""), "line 2: this row has 2 values"),
    "empty cell": (LABELLED.replace("2.5", ""), "line 3: value 2 is empty"),
    "empty first cell": (BARE.replace("1250.5", ""), "line 1: value 1 is empty"),
    "empty first of whole numbers": (",5,7\n5,2,1\n7,1,3\n", "line 1: value 1 is empty"),
    "missing first value": (BARE.replace("1250.5", "NaN"), "line 1: value 1 is 'NaN'"),
    "spoilt first value": (BARE.replace("1250.5", "about 12"), "line 1: value 1 is 'about 12'"),
    "word": (BARE.replace("2.5", "n/a"), "line 2: value 2 is 'n/a'"),
    "infinity": (BARE.replace("2.5", "1e999"), "line 2: .* not a finite number"),
    "another label": (LABELLED.replace("Café,Gold", "Silver,Café"), "line 3: .* same labels"),
    "cut at a row": (LABELLED.rpartition("Gold")[0], "line 3: .*not square"),
    "cut in a row": (LABELLED[:-4], "line 4: this row has 2 values"),
    "open quotation": (LABELLED.replace("\nCafé", '\n"Café'), "line 3: a quotation mark"),
    "two decimal marks": (EUROPEAN.replace("2,5", "2.5"), "line 3: .* decimal mark"),
    "thousands or decimals": ("1,250\t2\n2\t3\n", "line 1: .* thousands"),
    "empty": (" \n", "empty"),
    "no numbers": ("<html>Not found</html>", "line 1: .*no row of numbers"),
    "market, cut": (MARKET[:-2], "line 7: it ends after 5 entries"),
    "market, comma": (MARKET.replace("2.5", "2,5"), "line 6: '2,5'"),
    "market, huge": (MARKET.replace("3 3", f"{10**9} {10**9}"), "line 2: .* limit is 5,100"),
    "npy, huge": (HUGE_NPY, "claims the shape"),
    "npy, cut": (saved(np.save, Q)[:-8], "whole"),
    "npy, pickled": (saved(np.save, Q.astype(object)), "pickle is never loaded"),
    "npy, complex": (saved(np.save, Q * 1j), "not real numbers"),
    "pickle": (pickle.dumps(Q), "not text"),
    "xlsx, cut": (WITH_NAMES["xlsx"][:-100], "whole"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as .xlsx"),
    "gzip, cut": (WITH_NAMES["gzip"][:-9], "Download it again"),
    "too wide": ("1," * 6000, "line 1: .*5,100 columns"),
}


@pytest.mark.parametrize("form", BROKEN)
def test_a_broken_file_gets_its_name_line_and_cause(read, form):
    content, complaint = BROKEN[form]
    with pytest.raises(dmdist.FileError, match=rf"risk\.dat.*{complaint}"):
        read(content)


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2 * 10**9)
    with pytest.raises(dmdist.FileError, match="limit of 1,000 MB"):
        dmdist.read_matrix(tmp_path / "huge.csv")


@pytest.mark.parametrize("text", [BARE, LABELLED, EUROPEAN, MARKET])
def test_no_truncation_reads_as_a_smaller_matrix(read, text):
    """Cut within its first value, a file is a whole 1 x 1 matrix, so those cuts are left out."""
    start = text.index("1250") + len("1250.5,0")
    for end in range(start, text.rindex("3")):
        with pytest.raises(dmdist.FileError):
            read(text[:end])


def test_any_damage_gives_a_square_of_numbers_or_a_clean_error(read):
    outcomes = set()
    for seed in seeds(25):
        random = np.random.default_rng(seed)
        for content in (*WITH_NAMES.values(), *WITHOUT_NAMES.values()):
            try:
                values = read(spoilt(content, random)).values
                outcomes.add(np.isfinite(values).all() and values.shape == values.T.shape)
            except dmdist.FileError as error:
                outcomes.add("risk.dat" in str(error) and "refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize("units", ["", ",kg,kg,kg\n"])
def test_columns_in_another_order_are_aligned_by_their_labels(units, tmp_path, caplog):
    table = pd.DataFrame(np.arange(9.0).reshape(3, 3), list("abc"), list("abc"))
    (path := tmp_path / "risk.csv").write_text(
        table[list("cab")].to_csv().replace("\n", f"\n{units}", 1)
    )
    matrix = dmdist.read_matrix(path)
    assert matrix.names == ("a", "b", "c") and matrix.values.tolist() == table.values.tolist()
    assert "order of its rows" in caplog.text
