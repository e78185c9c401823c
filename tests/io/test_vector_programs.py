"""The text that each PIV program writes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torchfbm import io

# A grid of 3 by 2 from the top left, with y up.
X, Y = (a.ravel() for a in np.meshgrid([8.0, 16, 24], [20.0, 10]))
U, V = X / 16, -Y / 16
ZERO = 0 * X
BY_COLUMNS = [3, 0, 4, 1, 5, 2]  # y runs fastest, and grows


def rows(*columns, separator=" ", order=range(6)):
    table = np.column_stack(columns)[list(order)]
    return "".join(separator.join(f"{cell:g}" for cell in row) + "\n" for row in table)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "field.dat").write_text(text, "utf-8")
        return io.read_vectors(tmp_path / "field.dat", **options)

    return read


def check(table, described, invalid=(), masked=None, order=range(6)):
    """`described` is the program, the two units and the direction of y."""
    values = np.stack([U, V], 1)
    values[list(invalid)] = np.nan
    assert_array_equal(table.points, np.stack([X, Y], 1)[list(order)])
    assert_allclose(table.values, values[list(order)])
    assert (table.program, table.length_unit, table.velocity_unit, table.y_axis) == described
    if masked is None:
        assert table.masked is None
    else:
        assert np.array(order)[table.masked].tolist() == masked


KEPT = np.array([1, 0, 1, 1, 1, 1])
DAVIS = '#DaVis 8.1.6 2D-vector 8 2 3 "position" "mm" "position" "[mm]" "velocity" "m/s"\n'
DAVIS += rows(X, Y, U * KEPT, V * KEPT, separator="\t").replace(".", ",")
CHC = [1, -1, -2, 2, 0, -3]
INSIGHT = (
    'TITLE="C:\\zone I=9" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", '
    'DATASETAUXDATA Application="PIV" ZONE I=3, J=2, F=POINT\n'
) + rows(X, Y, U, V, CHC, separator=", ")
OPENPIV = "# x\ty\tu\tv\tflags\tmask\n" + rows(X, Y, U, V, [0, 1, 2, 0, 0, 0], [0, 0, 0, 1, 0, 0])
TYPES = [1, 0, 2, 3, 1, 1]
PIVLAB_TITLE = (
    "PIVlab by W.Th. & E.J.S., ASCII chart output - 14-Mar-2017\nFRAME: 1, filenames: A\n"
)
PIVLAB_HEAD = "x [m],y [m],u [m/s],v [m/s]"
TECPLOT = 'TITLE = "a"\nVARIABLES = X, Y\n"U" "V"\n'


def test_davis_text_has_zeros_for_invalid_vectors(read):
    check(read(DAVIS), ("DaVis", "mm", "m/s", "up"), invalid=[1])


def test_davis_for_tecplot(read):
    head = 'TITLE = "B1"\nVARIABLES = "x", "y", {}\nZONE T="Frame 0", I=3, J=2\n'
    old = head.format('"z", "Vx", "Vy", "Vz"') + rows(X, Y, ZERO + 8, U * KEPT, V * KEPT, ZERO)
    new = head.format('"Vx", "Vy", "isValid"')
    check(read(old), ("DaVis", "", "", "up"), invalid=[1])
    check(read(new + rows(X, Y, U, V, KEPT)), ("DaVis", "", "", "up"), invalid=[1])
    assert read(new + rows(X, Y, ZERO, ZERO, KEPT)).values[0].tolist() == [0, 0]


def test_insight(read):
    table = read("2nd run\n\n" + INSIGHT)
    check(table, ("Insight", "mm", "m/s", "up"), invalid=[1, 2, 4, 5], masked=[2])
    assert table.flags.tolist() == CHC


@pytest.mark.parametrize("text", [OPENPIV, OPENPIV.partition("\n")[2]], ids=["named", "bare"])
def test_openpiv_with_six_columns(read, text):
    table = read(text)
    check(table, ("OpenPIV", "", "", "up"), invalid=[1, 2, 3], masked=[3])
    assert table.flags.tolist() == [0, 1, 2, 0, 0, 0]


def test_older_openpiv(read):
    ratios, described = [1.5, 0, 30, 2, 1, 7], ("OpenPIV", "", "", "up")
    check(read(rows(X, Y, U, V, 1 - KEPT)), described, invalid=[1])
    check(read("# x y u v mask\n" + rows(X, Y, U, V, 1 - KEPT)), described, invalid=[1])
    check(read(rows(X, Y, U, V, ratios, 1 - KEPT)), described, invalid=[1])
    order = [3, 4, 5, 0, 1, 2]
    table = read(rows(X, Y, U, V, ratios, order=order))
    check(table, ("OpenPIV", "", "", "down"), order=order)
    assert table.flags is None


def test_what_openpiv_saves(tmp_path):
    tools = pytest.importorskip("openpiv.tools")
    x, y = np.meshgrid([8.0, 16, 24], [10.0, 20])
    tools.save(tmp_path / "a.txt", *tools.transform_coordinates(x, y, x / 16, (30 - y) / 16))
    check(io.read_vectors(tmp_path / "a.txt"), ("OpenPIV", "", "", "up"), masked=[])


def test_rows_out_of_order_do_not_tell_where_y_points(read):
    text = "# x y u v flags\n" + rows(X, Y, U, V, ZERO, order=[4, 0, 5, 2, 1, 3])
    assert read(text).y_axis is None
    check(read(OPENPIV[2:]), ("OpenPIV", "", "", None), invalid=[1, 2, 3], masked=[3])


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("title", [PIVLAB_TITLE, ""])
@pytest.mark.parametrize(
    ("head", "extra"),
    [
        ("", []),
        (PIVLAB_HEAD, []),
        (PIVLAB_HEAD + ",vorticity [1/s]", [X]),
        (PIVLAB_HEAD + ",Vector type [-]", []),
        (PIVLAB_HEAD + ",Vector type [-],shear rate (of the tensor) [1/s],magnitude [m/s]", [X, Y]),
    ],
)
def test_pivlab(read, separator, title, head, extra):
    text = rows(X, Y, U, V, TYPES, *extra, separator=separator, order=BY_COLUMNS)
    table = read(f"{title}{head.replace(',', separator)}\n{text}")
    units = ("m", "m/s") if head else ("", "")
    check(table, ("PIVlab", *units, "down"), invalid=[1, 2], masked=[1], order=BY_COLUMNS)


def test_pivlab_with_y_up_and_for_tecplot(read):
    order = [0, 3, 1, 4, 2, 5]
    text = f"{PIVLAB_TITLE}{PIVLAB_HEAD}\n" + rows(X, Y, U, V, separator=",", order=order)
    check(read(text), ("PIVlab", "m", "m/s", "up"), order=order)
    head = (
        "# PIVlab by W.Th. & E.J.S., TECPLOT output\n# x [m] y [m] u [m/s] v [m/s] isNaN?\n"
        'VARIABLES = "x", "y", "u", "v", "isNaN"\nZONE I=3, J=2, K=1, F=POINT, T="1"\n'
    )
    check(read(head + rows(X, Y, U, V, 1 - KEPT)), ("PIVlab", "m", "m/s", None), invalid=[1])


def test_pivview_for_tecplot(read):
    units = {"x": "mm", "y": "mm", "u": "m/s", "v": "m/s"}
    head = "# Software: PIVTEC PIVview Module\n"
    head += "".join(f"# var 1: '{name}' - some words in [{u}]\n" for name, u in units.items())
    head += 'VARIABLES = "x", "y", "u", "v", "flag"\nZONE I=3, J=2\n'
    table = read(head + rows(X, Y, U, V, range(6)))
    check(table, ("PIVview", "mm", "m/s", "up"), invalid=[0, 1, 2, 5], masked=[0])


@pytest.mark.parametrize(
    "body",
    [
        rows(X, Y, U, V),
        "zone i=3\nj=2, datapacking=point\n" + rows(X, Y, U, V).replace("\n", "\n\n"),
        "ZONE I=3, J=2\n" + rows(X, Y, U, V).replace(" ", "\n"),
        "ZONE I=3, J=2, F=BLOCK\n" + rows(*np.concatenate([X, Y, U, V]).reshape(6, 4).T),
    ],
    ids=["no zone", "points", "wrapped", "blocks"],
)
def test_tecplot(read, body):
    check(read(TECPLOT + body), ("", "", "", None))


def test_zones_get_their_times(read):
    zones = (
        f"ZONE I={n} SOLUTIONTIME={n / 4}\n" + rows(X, Y, U, V, order=range(n)) for n in (2, 3)
    )
    assert read(TECPLOT + "".join(zones)).time.tolist() == [0.5] * 2 + [0.75] * 3


def without_last_row(text):
    return "".join(text.splitlines(keepends=True)[:-1])


REFUSED = [
    (without_last_row(DAVIS), "declares 6 vectors, but it has 5"),
    (DAVIS.replace("[mm]", "m"), "no common unit"),
    (without_last_row(INSIGHT), "declares 6 points, but has 5: the file is truncated"),
    (INSIGHT.replace("J=2", "J=1"), "declares 3 points, but has 6"),
    (without_last_row(OPENPIV), "line 6 after 2 of the 3 vectors.*truncated"),
    (TECPLOT + "ZONE I=999999999, J=999999999, F=BLOCK\n1 2 3 4\n", "but has 1"),
    (TECPLOT + ("ZONE I=6\n" + rows(X, Y, U, V)) * 2, "2 zones.*SOLUTIONTIME"),
    (TECPLOT + "ZONE N=6, E=2\n" + rows(X, Y, U, V), "has elements"),
    (TECPLOT + "ZONE I=6 VARLOCATION=([3,4]=CELLCENTERED)\n" + rows(X, Y, U, V), "cell-centred"),
    (rows(X, Y, U, V), "no names"),
    (rows(X, Y, U, V, V), "no names"),  # the fifth may be w
    (rows(X, Y, U, V, ZERO + 1), "no names"),  # all valid, or all invalid
    (rows(X, Y, ZERO, U, X, ZERO), "no names"),  # x y z u v w
    (rows(X / 8, Y / 10, U, V, X), "no names"),  # track frame x y z
]


@pytest.mark.parametrize(("text", "cause"), REFUSED, ids=range(len(REFUSED)))
def test_refusals(read, text, cause):
    with pytest.raises(io.FileError, match=cause):
        read(text)
