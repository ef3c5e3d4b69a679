"""A name picks its own column, or the file is refused."""

import dataclasses
import random
import warnings
from collections import Counter

import numpy as np
import openpyxl
import pytest
import scipy.io

import ilcjax as ilc
from ilcjax.files.signals import SignalFile
from ilcjax.files.text import reader


@pytest.fixture(autouse=True)
def nothing_unreported():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def read(text, *columns, **options):
    file = SignalFile("f", text.encode(), columns=list(columns), **options)
    return file.samples().ravel().tolist()


def lines(heading, row):
    """Four rows, in which {t} is the time, {a} is 5, 3, 8, 1 and {b} is 2, 9, 4, 7."""
    cells = enumerate(zip(A, B))
    return "\n".join([heading, *(row.format(n=n, t=n / 10, a=a, b=b) for n, (a, b) in cells)])


A, B = [5, 3, 8, 1], [2, 9, 4, 7]


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("t\td\ty\te", "{t}\t\t{a}\t{b}"),
        ("t\td\ty\te", "{t}\t \t{a}\t{b}"),
        ("d\ty", "\t{a}"),
        ("\td\ty\te", "{n}\t\t{a}\t{b}"),
        ("t\ty\te", "{t}\t\t{a}\t\t{b}"),  # these tabs only align
        ("t\tSet Pos\ty", "{t}\t\t{b}\t\t{a}"),
        ("t  Set Pos  y", "{t}  {b}  {a}"),
        ("   y  Set Pos", "{n}  {a}        {b}"),  # as pandas prints a table
        ('t "Set Pos" y', "{t} {b} {a}"),
        ("t,y,e,Comment", "{t},{a},{b}"),
        ("t y comment", "{t} {a} all is well"),
        ("t y", "{t} {a} mm"),
        ("t,y,e,", "{t},{a},{b}"),
        ("t,y,e", "{t},{a},{b},"),
        ("Log of y and e\nt y e", "{t} {a} {b}"),
    ],
)
def test_a_heading_that_can_be_read_in_one_way_is_read(heading, row):
    assert read(lines(heading, row), "y") == A
    assert read(lines(heading, row), usual_names=("y",)) == A


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("t Set Pos y e", "{t} 0 {a} {b}"),
        ("t d y e", "{t}  {a} {b}"),
        ("t,Pos, mm,y,e", "{t},0,{a},{b}"),
        ("t,Pos, mm,y,e,", "{t},0,{a},{b},"),
        ("t;d;y;e\ns;V;m", "{t};{a};{b}"),
        ("t\t\ty\te", "{t}\t{a}\t{b}"),
        (" y d e", "{n} {a}  {b}"),  # an index without a name, and an empty column
        ("y,e,", "{t},{a},{b},"),
        ("y  Set Pos", "{t:.3f}  {a}  {b}"),
        ("y    force", "{b}"),
        ("y,e,state", "{n},{a},{b},on"),
        ("Name demo\n\nName Set Pos y e\nSampleTime[ms] 1 1 1", "{n} 0 {a} {b}"),
    ],
)
def test_any_other_heading_names_no_column(heading, row):
    message = "row [13] .*not certain which column a name belongs to"
    with pytest.raises(ilc.InputError, match=message):
        read(lines(heading, row), "y")
    with pytest.raises(ilc.InputError, match=message):
        read(lines(heading, row), usual_names=("y",))


def test_positions_serve_where_names_do_not():
    assert read(lines("t Set Pos y e", "{t} 0 {a} {b}"), 2) == A
    with pytest.raises(ilc.InputError, match="row 1 has 2 cells, but most rows have 3"):
        read(lines("y,e", "{n},{a},{b}"), "y")


@pytest.mark.parametrize("delimiter", " ,;\t")
@pytest.mark.parametrize("odd", ["0.2~4", "0.2~1~500~4"])
@pytest.mark.parametrize("at", [1, 3, 4])
def test_a_row_with_a_cell_too_few_or_too_many_is_refused(delimiter, odd, at):
    rows = lines("t~y~e", "{t}~{a}~{b}").split("\n")
    rows[at] = odd.replace("0.2", str((at - 1) / 10))
    with pytest.raises(ilc.InputError, match=f"row {at + 1} has . cells, but most have 3"):
        read("\n".join(rows).replace("~", delimiter), "y")


def test_remarks_and_columns_that_end_early_move_no_cell():
    assert read("t y\n0 5\n0.1 3 step 2\n0.2 8\n0.3 1\n", "y") == A
    assert read("t,y,e\n0,5,2\n0.1,3,9\n0.2,8\n0.3,1\n", "y") == A
    assert read("t,y,flag\n0,5\n0.1,3,1\n0.2,8\n0.3,1\n", "y") == A


def test_channels_between_spaces_may_end_only_where_their_clocks_show_which():
    assert read("t a t y\n0 1 0 5\n1 1 2 3\n2 1\n3 1\n4 1\n", "y") == [5, 3]
    with pytest.raises(ilc.InputError, match="not certain"):
        read("t a t y\n0 1 0 5\n1 1 1 3\n2 1\n3 1\n4 1\n", "a")


def test_a_ragged_row_in_a_long_file_is_found(monkeypatch):
    monkeypatch.setattr(reader, "BLOCK_BYTES", 500)
    rows = [f"{n} {n % 7} 0.5" if n != 200 else "200 0.5" for n in range(400)]
    with pytest.raises(ilc.InputError, match="row 202 has 2 cells"):
        read("\n".join(["t y e", *rows]), "y")


def test_a_workbook_may_have_short_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in [["y", "e", "d"], [5, 2], [3], [8, 4], [1, 7]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert ilc.read_signal(tmp_path / "a.xlsx", ["y"]).ravel().tolist() == A


def test_a_number_that_is_a_name_and_a_position_is_ambiguous():
    text = lines("x-axis,2,3\nsecond,Volt,Volt", "{t},{a},{b}")
    with pytest.raises(ilc.InputError, match=r"2 is ambiguous.*name:2 or position:2"):
        read(text, 2)
    assert read(text, "name:2") == read(text, "2") == read(text, 1) == A
    assert read(text, "position:2") == read(text, 3) == B
    assert read(text.replace(",2,3\n", ",1,2\n", 1), 2) == B
    assert read(lines("t,y,e\ns,m,1", "{t},{a},{b}"), 1) == A


@pytest.mark.parametrize(
    ("heading", "name"), [("t,Y,y,e", "Y"), ("t,y (m),y (V),e", "y (m)"), ("t,y1,y2,y3", "y")]
)
def test_an_empty_column_does_not_pass_its_name_on(heading, name):
    with pytest.raises(ilc.InputError, match="is empty"):
        read(lines(heading, "{t},,{a},{b}"), name)


def test_other_columns_decimal_marks_refuse_nothing():
    text = lines("t;version;y;count", "{n};1.2;{a},0;1.234")
    assert read(text, "y") == A
    with pytest.raises(ilc.InputError, match="mixes decimal points and decimal commas"):
        read(text, "count")
    assert read(lines("y\tcount", "{a}\t1,234"), "y") == A


def test_other_variables_refuse_nothing(tmp_path):
    others = {"poles": [1j, -1j], "G": np.exp(1j * np.arange(4)), "cube": np.ones((4, 2, 3))}
    scipy.io.savemat(tmp_path / "a.mat", {"y": A, "y2": np.ones(9), "dT": -3} | others)
    assert ilc.read_signal(tmp_path / "a.mat", ["y"]).ravel().tolist() == A
    for name, cause in (("G", "is complex"), ("cube", "has shape")):
        with pytest.raises(ilc.InputError, match=cause):
            ilc.read_signal(tmp_path / "a.mat", [name])
    (tmp_path / "a.json").write_text(f'{{"y": {A}, "log": [[1], [2, 3], [], [4], null]}}')
    assert ilc.read_signal(tmp_path / "a.json", ["y"]).ravel().tolist() == A
    with pytest.raises(ilc.InputError, match=r"log.*rows of equal length"):
        ilc.read_signal(tmp_path / "a.json")


# Random tables. A dialect is a delimiter, or cells padded to one width on the left or the right.
DELIMITED = [",", ", ", ";", "|", "\t"]
DIALECTS = [*DELIMITED, " ", "  ", "\t\t", "left", "right"]
NAMES = ["u", "y", "e", "force", "ActPos", "Set Pos", "motor current", "pos (mm)", "a b c"]


@dataclasses.dataclass
class RandomTable:
    """A table's text, its values by name, and whether it surely has only one reading."""

    text: str
    values: dict[str, list[float] | None]
    is_plain: bool


def random_table(rng, dialect):
    height, names = rng.randint(4, 9), rng.sample(NAMES, rng.randint(2, 5))
    values = {name: [rng.randint(-999, 999) / 100 for _ in range(height)] for name in names}
    mark = rng.choice(".," if dialect in (";", "\t", " ") else ".")
    cells = {name: [f"{x:.2f}" for x in column] for name, column in values.items()}
    has_holes = rng.random() < 0.5
    for name in rng.sample(names, rng.randint(1, len(names) - 1)) if has_holes else []:
        for row in rng.sample(range(height), rng.choice([1, height - 1, height, height])):
            cells[name][row] = ""
        values[name] = None
    if rng.random() < 0.7:
        cells = {"time": [f"{n / 10:.2f}" for n in range(height)]} | cells
    is_quoted = rng.random() < 0.3
    heading = [f'"{name}"' if is_quoted else name for name in cells]
    rows = [heading, *([cell.replace(".", mark) for cell in row] for row in zip(*cells.values()))]
    is_damaged = not has_holes and rng.random() < 0.3
    if is_damaged:  # the heading, or one row, loses a cell
        row = rng.choice(rows[:-1])
        del row[rng.randrange(len(row))]
    if dialect in ("left", "right"):
        pad = str.ljust if dialect == "left" else str.rjust
        text = ["".join(pad(cell, 17) for cell in row) for row in rows]
    else:
        end = rng.choice(["", "", dialect])
        text = [dialect.join(row) + end for row in rows]
    title = rng.choice([[], [], ["Trial of the rig", ""], ["# from the lab"]])
    has_spaced_names = dialect == " " and not is_quoted and any(" " in name for name in names)
    is_plain = not is_damaged and (dialect in DELIMITED or not (has_holes or has_spaced_names))
    return RandomTable(rng.choice(["\n", "\r\n"]).join(title + text), values, is_plain)


@pytest.mark.filterwarnings("ignore:f. ")
@pytest.mark.parametrize("dialect", DIALECTS)
def test_random_tables_give_the_right_column_or_a_refusal(dialect):
    rng, counts = random.Random(DIALECTS.index(dialect)), Counter()
    for _ in range(60):
        table = random_table(rng, dialect)
        for name, expected in table.values.items():
            try:
                found = read(table.text, name, dt=0.1)
            except ilc.InputError as error:
                assert not (table.is_plain and expected), f"{error}\n{table.text}"
                counts["refused"] += 1
            else:
                assert found == expected, f"{name}\n{table.text}"
                counts["read"] += 1
    assert min(counts["read"], counts["refused"]) >= 10
