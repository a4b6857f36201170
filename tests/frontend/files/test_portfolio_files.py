"""OR-Library's layout."""

import numpy as np
import pytest

import dmdist

TEXT = " 3\n .01 .1\n .02 .2\n -.01 .5\n 1 1 1.0\n 1 2 .5\n 1 3 0\n 2 2 1.0\n 2 3 -.25\n 3 3 1.0\n"


@pytest.mark.parametrize("text", [TEXT, TEXT.replace("\n", "\r\n\r\n"), TEXT.replace(" ", "\t")])
def test_it_is_read_as_the_covariance(text, tmp_path, caplog):
    (tmp_path / "port.txt").write_bytes(text.encode())
    expected = np.array([[0.01, 0.01, 0], [0.01, 0.04, -0.025], [0, -0.025, 0.25]])
    assert dmdist.read_matrix(tmp_path / "port.txt").values == pytest.approx(expected)
    assert "means are left out" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (" 3\n", " 4\n", "line 5: .* a mean and a standard deviation"),
        (" 3\n", " 2\n", "line 4: .* their correlation"),
        (" 3\n", " 99999999\n", "line 1: .* 5,100 assets"),
        (".02 .2", ".02 -.2", "line 3: .* negative"),
        ("1 3 0", "1 4 0", "line 7: assets are numbered from 1 to 3"),
        ("1 3 0", "1 3 2", "line 7: a correlation is from -1 to 1"),
        ("1 3 0", "2 1 0", "line 6: this pair has another correlation"),
        (" 2 3 -.25\n 3 3 1.0\n", "", "assets 2 and 3 have no correlation"),
    ],
)
def test_what_is_wrong_is_named(old, new, complaint, tmp_path):
    (tmp_path / "port.txt").write_text(TEXT.replace(old, new, 1))
    with pytest.raises(dmdist.FileError, match=complaint):
        dmdist.read_matrix(tmp_path / "port.txt")
