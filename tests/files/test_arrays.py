"""Arrays, MAT files and tables, as people save them."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from numpy.testing import assert_array_equal
from samples import GREY, TABLE, rewritten

from torchdemix import files


def test_arrays(tmp_path):
    np.save(tmp_path / "a.npy", TABLE.astype(">f8"))
    np.savez(tmp_path / "a.npz", first=TABLE, second=GREY)
    scipy.io.savemat(tmp_path / "a.mat", {"only": TABLE, "title": "text"})
    for name, key in (("a.npy", None), ("a.npz", "first"), ("a.mat", None)):
        assert_array_equal(rewritten(files.read(tmp_path / name, key=key), tmp_path).values, TABLE)
    with pytest.raises(ValueError, match="first.*second.*--key"):
        files.read(tmp_path / "a.npz")


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    np.savez(tmp_path / "a.npz", y=np.array([{}]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="pickle is never loaded"):
            files.read(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2.25\n300,4e-3\n0.125,6",
        "Messung für März\r\n\r\nx;y\r\n1,5;-2,25\r\n;\r\n300;4E-3\r\n0,125;6\r\n",
        'a,b\n"1,5","-2,25"\n"300","0,004"\n"0,125","6"\n',
        "# note\n 1.5   -2.25\n300 .004\n\n0.125 +6\n",
        "Run 7\nleft\tright\n1.5\t-2.25\t\n300\t0.004\t\n0.125\t6\t\n",
        "sep=,\r1.5, -2.25\r300, 0.004\r0.125, 6\r",
    ],
)
def test_tables(text, encoding, tmp_path):
    (tmp_path / "t.CSV").write_bytes(text.encode(encoding))
    assert_array_equal(rewritten(files.read(tmp_path / "t.CSV"), tmp_path).values, TABLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,25\n", "decimal comma, or two columns"),
        ("1,234\t5\n2,500\t6\n", "line 1.*thousands"),
        ("1.5;2\n2,5;3\n", "line 1.*line 2"),
        ("1.5,2\n2.5,oops\n", "line 2: 'oops'"),
        ("1.5x,2\n2.5,3\n", "line 1: '1.5x'"),
        ("1.5,2\n2.5,3,4\n", "line 2: 3 columns"),
        ("1.5,(2.5)\n2.5,3\n", "line 1: '\\(2.5\\)'"),
        ("y\n#DIV/0!\n2.5\n", "line 2: '#DIV"),
        ("just words\n", "no rows of numbers"),
    ],
)
def test_doubtful_tables_name_the_doubt(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        files.read(tmp_path / "t.csv")


def test_the_decimal_option_settles_it(tmp_path):
    (tmp_path / "t.csv").write_text("1,5\n2,25\n")
    assert files.read(tmp_path / "t.csv", decimal=",").values.tolist() == [1.5, 2.25]
    assert files.read(tmp_path / "t.csv", decimal=".").values.tolist() == [[1, 5], [2, 25]]


def write_mat_73(path):
    sparse = scipy.sparse.csc_array(TABLE)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["y/values"], file["t"] = TABLE.T, np.arange(3.0)[:, None]
        file["y/name"] = np.uint16([[65]])
        file["y/name"].attrs["MATLAB_class"] = b"char"
        file["A/data"], file["A/ir"], file["A/jc"] = sparse.data, sparse.indices, sparse.indptr
        file["A"].attrs["MATLAB_sparse"] = 3


@pytest.mark.parametrize("version", [5, 7.3])
def test_mat_structs_and_sparse_matrices(version, tmp_path):
    path = tmp_path / "a.mat"
    contents = {
        "y": {"values": TABLE, "name": "A"},
        "t": np.arange(3.0),
        "A": scipy.sparse.csc_array(TABLE),
    }
    scipy.io.savemat(path, contents) if version == 5 else write_mat_73(path)
    for key in (None, "y.values", "A"):
        assert_array_equal(rewritten(files.read(path, key=key), tmp_path).values, TABLE)
    (tmp_path / "c.yaml").write_text(
        "problem:\n  components: {x: {class: priors.Sparse, basis: {class: bases.DCT, shape: 2}}}\n"
        f"  operator: {{class: operators.Matrix, tensor: {{file: {path}, key: A}}}}"
    )
    matrix = files.read_config(tmp_path / "c.yaml").operator.tensor
    assert matrix.is_sparse
    assert_array_equal(matrix.to_dense(), TABLE)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("time (s),a,b\n0,1.5,-2.25\n0.1,300,4e-3\n0.3,0.125,6", ["0", "0.1", "0.3"]),
        ("a,Time [s],b\n1.5,0,-2.25\n300,0.1,4e-3\n0.125,0.3,6", ["0", "0.1", "0.3"]),
        ("t,a,b\n0,1.5,-2.25\n,300,4e-3\n2,0.125,6", ["0", "", "2"]),
        (",0,1\n0,1.5,-2.25\n1,300,4e-3\n2,0.125,6", ["0", "1", "2"]),
        (
            'site,a,b\nnorth 1,1.5,-2.25\n"south, low",300,4e-3\nwest,0.125,6',
            ["north 1", "south, low", "west"],
        ),
        ("a;b;who\n1,5;-2,25;Ann\n300;0,004;Bob\n0,125;6;Cy", ["Ann", "Bob", "Cy"]),
        (
            "2024-01-01 10:00,1.5,-2.25\n2024-01-01 11:00,300,4e-3\n2024-01-02 09:30,0.125,6",
            ["2024-01-01 10:00", "2024-01-01 11:00", "2024-01-02 09:30"],
        ),
        ("alpha 1.5 -2.25\nbeta 300 4e-3\ngamma 0.125 6", ["alpha", "beta", "gamma"]),
    ],
)
def test_index_time_and_label_columns_are_set_aside(text, labels, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    for media in (first := files.read(tmp_path / "t.csv"), rewritten(first, tmp_path)):
        assert_array_equal(media.values, TABLE)
        assert media.row_labels == labels
        assert "--key" in media.notes[-1]


def test_the_key_picks_columns_and_leading_gaps_stay(tmp_path):
    (tmp_path / "t.csv").write_text("t,a,b\n0,None,1.5\n1,2.5,3.5")
    assert_array_equal(files.read(tmp_path / "t.csv", key="b").values, [1.5, 3.5])
    assert_array_equal(files.read(tmp_path / "t.csv", key="1-2").values, [[0, np.nan], [1, 2.5]])
    with pytest.raises(ValueError, match="no column 'c'; its columns are t, a, b"):
        files.read(tmp_path / "t.csv", key="c")
    for text in ("value\nlost\nlost\n1.5\n", "a,b\n1 V,2.5\n3 V,4.5\n"):
        (tmp_path / "t.csv").write_text(text)
        with pytest.raises(ValueError, match="line 2: .* is not a plain number"):
            files.read(tmp_path / "t.csv")


def test_hdf5(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("a.h5", "w") as file:
        file["scan/y"], file["scan/title"], file["count"] = TABLE, "text", 3
        file["packed"] = np.int16([2, -9, 4])
        file["packed"].attrs.update({"scale_factor": 0.5, "add_offset": 1.0, "_FillValue": -9})
        file["elsewhere"] = h5py.ExternalLink("b.h5", "/")
    for key in (None, "/scan/y", "scan.y", "scan"):
        assert_array_equal(rewritten(files.read("a.h5", key=key), tmp_path).values, TABLE)
    assert_array_equal(files.read("a.h5", key="packed").values, [2, np.nan, 3])
    with pytest.raises(ValueError, match=r"\['packed', 'scan/y'\]; choose one"):
        files.read("a.h5", key="elsewhere")


def test_tensors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = torch.tensor(TABLE)
    for stored in (y.clone().requires_grad_(), {"y": y, "x": y[0], "n": 1}, [y], y.to_sparse()):
        torch.save(stored, "a.pt")
        assert_array_equal(rewritten(files.read("a.pt"), tmp_path).values, TABLE)
    torch.save(torch.ones(3, dtype=torch.bfloat16), "a.pt")
    assert files.read("a.pt").values.tolist() == [1, 1, 1]
    for stored, message in (
        (torch.nn.Linear(2, 2), "not a file of tensors and plain data"),
        ({"n": 1}, "holds no array"),
        (torch.ones(1).expand(2**31), "the limit is"),
    ):
        torch.save(stored, "a.pt")
        with pytest.raises(ValueError, match=message):
            files.read("a.pt")
