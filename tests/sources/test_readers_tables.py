import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from graphlqr.errors import GraphlqrError
from graphlqr.sources.files.layout import graph_of, matrix_of, names_of
from graphlqr.sources.files.table import read_rows, read_table

M = np.array([[0.5, -2], [1e-3, 4]])


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "m.csv").write_bytes(text.encode(encoding))
        return tmp_path / "m.csv"

    return save


@settings(max_examples=60)
@given(
    arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, max_side=4),
        elements=st.floats(-1e9, 1e9),
    ),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.booleans(),
    st.booleans(),
)
def test_what_pandas_writes_reads_back_exactly(
    tmp_path_factory, values, marks, encoding, newline, header, index
):
    rows, columns = values.shape
    frame = pd.DataFrame(values, [f"é{i}" for i in range(rows)], [f"x{i}" for i in range(columns)])
    text = frame.to_csv(
        sep=marks[0], decimal=marks[1], header=header, index=index, float_format="%.17e"
    )
    path = tmp_path_factory.getbasetemp() / "frame.csv"
    path.write_bytes(newline.join(text.splitlines()).encode(encoding))
    decimal = "," if marks[1] == "," and columns == 1 else None
    assert_array_equal(matrix_of(read_table(path, decimal=decimal)), values)


@pytest.mark.parametrize(
    "text",
    [
        "The plant, as measured\n\n0.5;-2\n0.001;4\n\n",
        "Matrix A,\n,\n0.5,-2,\n0.001,4,\n",
        "sep=;\n0,5;-2\n0,001;4",
        '"0,5","-2"\n"0,001","4"',
        "% from MATLAB\n   5.0e-01  -2.0e+00\n   1.0D-03   4.0e+00\n",
        "The state matrix of the plant\n0.5 −2\n.001 +4",
        ",0,1\n0,0.5,-2\n1,0.001,4",
        "node,1,2\n1,0.5,-2\n2,0.001,4",
        "0,1\n0.5,-2\n0.001,4",
        "1,0.5,-2\n2,0.001,4",
        '"V1" "V2"\n"1" 0.5 -2\n"2" 0.001 4',
        ",,\n,0.5,-2\n,0.001,4",
    ],
)
def test_files_as_people_save_them(saved, text):
    assert_array_equal(matrix_of(read_table(saved(text)), square=True), M)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("\n \n# nothing\n", "is empty"),
        ("1,2,3\n4,5,6\n7,8", "line 3: 2 cells.*cut short"),
        ("5,2\n3,", "line 2, column 2: the cell is empty"),
        (",2\n3,4", "line 1, column 1: the cell is empty"),
        ("5,oops\n3,4", "line 1, column 2: 'oops' is not a number"),
        ("oops,2\n3,4", "line 1, column 1: 'oops' is not a number"),
        ("#N/A,2\n3,4", "'#N/A' is not a number"),
        ("1+2i,2-1i\n3+0i,4+0i", "line 1, column 1: .* is complex"),
        ("1,234;2\n3;4", "thousands separator"),
        ("1.234;2\n3;4", "thousands separator"),
        ("0,5;2\n3;0.5", "one decimal mark"),
        ("1,0.5\n2,0.1\n3,0.7", "first column counts upwards"),
        ("0,1,2\n5,5,5\n6,6,6", "first row counts upwards"),
        ("\x01\x02\x03", "not a text file"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_place(saved, text, message):
    with pytest.raises(GraphlqrError, match=message):
        matrix_of(read_table(saved(text)))


def test_options_settle_what_the_file_leaves_open(saved):
    assert matrix_of(read_table(saved("1,234;2"), decimal=",")).iloc[0, 0] == 1.234
    assert read_table(saved("Zürich", "cp1252"), encoding="cp1252").rows == [["Zürich"]]
    assert matrix_of(read_table(saved("0\n5\n6")), height=2).to_numpy().tolist() == [[5], [6]]


@pytest.mark.parametrize(
    "text",
    [
        "source,target,weight\n1,2,0.5\n2,3,4",
        "Weight;To node;From node\n0,5;2;1\n4;3;2",
        ",source,target,weight\n0,1,2,0.5\n1,2,3,4",
        "from to w\n1.0e+00 2.0e+00 0.5\n2.0e+00 3.0e+00 4",
    ],
)
def test_an_edge_list_is_read_by_its_header(saved, text):
    assert graph_of(read_table(saved(text))) == [("1", "2", 0.5), ("2", "3", 4.0)]


@pytest.mark.parametrize(
    "text",
    [
        "a b\nb c 2\nc d 3",
        "from to\na b 2\nb c 3\nc d 1",
        "from,to\n1,2,0.5\n2,3,0.7\n3,4,0.1",
        "from,to\n1,2,5\n1,3,7\n3,4,1",
    ],
)
def test_an_edge_list_whose_first_line_lacks_its_last_cell_is_refused(saved, text):
    with pytest.raises(GraphlqrError, match="line 1 has one cell fewer"):
        graph_of(read_table(saved(text)))


@pytest.mark.parametrize("labels", ["012", "123", "xyz"])
def test_row_labels_need_no_title_in_an_edge_list(saved, labels):
    rows = [f"{label} {a} {b}" for label, a, b in zip(labels, "abc", "bcd", strict=True)]
    edges = graph_of(read_table(saved("\n".join(["from to", *rows]))))
    assert edges == [("a", "b"), ("b", "c"), ("c", "d")]


def test_named_edges_and_names(saved):
    assert graph_of(read_table(saved("a,b\nb,c"))) == [("a", "b"), ("b", "c")]
    assert names_of(read_table(saved("Our plant\nName\na\nb"))) == ["a", "b"]
    assert names_of(read_table(saved("id,name\n1,a\n2,b"))) == ["a", "b"]
    with pytest.raises(GraphlqrError, match="no edges"):
        graph_of(read_table(saved("source,target\n")))


def test_a_workbook_with_a_title_and_numbers_as_text(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "m.xlsx"
    for row in (
        ["Plant"],
        [],
        [None, None, "p", "v"],
        [None, "p", "0,5", -2],
        [None, "v", 1e-3, 4],
    ):
        book.active.append(row)
    book.create_sheet("blank")
    book.save(path)
    assert_array_equal(matrix_of(read_table(path), square=True), M)
    book.active.append([None, "w", "=1+1", "=2+2"])
    book.save(path)
    with pytest.raises(GraphlqrError, match=r"line 6.*'=1\+1'"):
        matrix_of(read_table(path))
    book["blank"].append([1])
    book.save(path)
    with pytest.raises(GraphlqrError, match="has the sheets Sheet, blank"):
        read_rows(path)
