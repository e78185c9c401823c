"""Plain tables of vectors and tracks, as people and spreadsheets save them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from torchfbm import io
from torchfbm.io.vectors import SUFFIXES

NAN = np.nan
HEAD = "x [mm],y [mm],u [m/s],v [m/s]\n"
ROWS = "1.5,2,0.25,-1\n1234.5,-4,,\n0,6.25,3e-2,8\n"
TABLE = HEAD + ROWS
POINTS = [[1.5, 2], [1234.5, -4], [0, 6.25]]
VALUES = [[0.25, -1], [NAN, NAN], [0.03, 8]]
GERMAN = TABLE.replace(",", ";").replace(".", ",")
FULL = TABLE.replace(",,", ",nan,NaN")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "vectors.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return io.read_vectors(path, **options)

    return read


def each_row(text, change, separator=","):
    return "".join(separator.join(change(row.split(separator))) + "\n" for row in text.splitlines())


SAME = {
    "plain": TABLE,
    "tabs": TABLE.replace(",", "\t"),
    "semicolons": TABLE.replace(",", ";"),
    "bars": TABLE.replace(",", " | "),
    "spaces": FULL.replace(",", "   "),
    "padded": TABLE.replace(",", " , "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": FULL.replace(",", " ").replace(".", ","),
    "quoted decimal commas": each_row(GERMAN, lambda r: [f'"{c}"' for c in r], ";").replace(
        ";", ","
    ),
    "thousands": TABLE.replace("1234.5", '"1,234.5"'),
    "german thousands": GERMAN.replace("1234,5", "1.234,5"),
    "french thousands": GERMAN.replace("1234,5", "1\u202f234,5"),
    "capitals": TABLE.upper(),
    "reversed": each_row(TABLE, lambda row: row[::-1]),
    "trailing separators": TABLE.replace("\n", ",\n"),
    "trailing separators in the rows": HEAD + ROWS.replace("\n", ",,\n"),
    "an index": each_row(TABLE, lambda row: ["" if "x" in row[0] else "7", *row]),
    "a column of text": each_row(TABLE, lambda row: [*row, '"a, ""b"""']),
    "a cell of two lines": "note," + HEAD + 'a,1.5,2,0.25,-1\n"b\nc",1234.5,-4,,\nd,0,6.25,3e-2,8',
    "titles": "Run 7: x and y of the wake,,,\nRate,100,200,300\n\n,,,\n" + TABLE,
    "titles with numbers": "ROI,0,0,1024,1024\nGain,1,1,1\nDate,2020,1,5\n" + TABLE,
    "a matrix in the title": "# x and y\n1 0 0\n0 1 0\n0 0 1\n" + TABLE,
    "a small table in the title": "x,y\n512,512\n" + TABLE,
    "numbered columns above the names": "0,1,2,3\n" + TABLE,
    "titles below the headings": HEAD + "run 1\nRun 7 at 20 Hz,,,\nGain,2\n2020-01-05\n" + ROWS,
    "a title between spaces": FULL.replace(",", " ").replace("\n", "\nrun 1\n", 1),
    "commented headings twice": "# " + TABLE.replace("-1\n", "-1\n# " + HEAD),
    "a constant status": each_row(TABLE, lambda r: [*r, "status" if "x" in r[0] else "OK"]).replace(
        "OK", " ok", 1
    ),
    "comments": "# x and y in mm, u and v too\n" + TABLE.replace("\n", "\n% 1,2,3,4\n"),
    "commented headings": "# " + HEAD.replace(",", " ") + "# x and y, u and v\n" + ROWS,
    "empty rows": TABLE.replace("\n", "\n\n,,,\n \n"),
    "no last line break": TABLE.strip(),
    "windows": TABLE.replace("\n", "\r\n"),
    "old mac": TABLE.replace("\n", "\r"),
    "byte order mark": TABLE.encode("utf-8-sig"),
    "utf-16": TABLE.encode("utf-16"),
    "utf-16 without a mark": TABLE.encode("utf-16-be"),
    "latin-1": ("Düse bei 20 °C\n" + TABLE).encode("latin-1"),
    "a row of units": "x,y,u,v\n[mm],[mm],m/s,(m/s)\n" + ROWS,
    "round brackets": '"X (mm)","Y (mm)","Vx (m s^-1)","Vy (m s-1)"\n' + ROWS,
    "bare units": "x_mm,y/mm,u_m_per_s,v in m/s\n" + ROWS,
    "long names": "Position X [mm],Position Y,Velocity u [m/s],Velocity v\n" + ROWS,
    "other words for nothing": TABLE.replace(",,", ",#DIV/0!,NA"),
    "other spellings": TABLE.replace("-1", "\u22121").replace("3e-2", "+3.0D-02"),
    "infinities": TABLE.replace(",,", ",inf,-Inf"),
    "a row with nothing known": TABLE + "#N/A,nan,,\n",
}


@pytest.mark.parametrize("name", SAME)
def test_the_form_of_a_table_changes_nothing(read, name):
    table = read(SAME[name])
    assert_array_equal(table.points, POINTS)
    assert_array_equal(table.values, VALUES)
    assert table.points.dtype == table.values.dtype == np.float64
    assert (table.length_unit, table.velocity_unit, table.program) == ("mm", "m/s", "")
    assert table.y_axis is table.flags is table.masked is table.std is table.time is None


FIXED = "x,y,u,v\n" + "".join(f"{k},{k},1.000,{k / 8:.3f}\n" for k in range(6))
REFUSED = {
    "": "it is empty",
    HEAD: "no rows",
    "Dear reader,\nhello\n": "neither headings for x and y nor rows",
    TABLE + "1,2,3": "line 5 has 3 cells, not 4.*truncated",
    FIXED[:-2]: "line 7 stops in the middle of a number",
    HEAD + "1,2,3,4\n1,2,3\n1,2,3,4\n": "line 3 has 3 cells, not 4",
    HEAD + "1,2,3,4\n\n1,2,3,4,5\n": "line 4 has 5 cells, not 4",
    HEAD + "1,5,2,5,3,5,4,5\n": "line 2 has 8 cells under 4 headings.*semicolons",
    HEAD + "1,2,3,4,1\n5,6,7,8,2\n": "5 cells under 4 headings",
    HEAD + "1,2,abc,4\n": "line 2: 'abc' in column 'u' is not a number",
    HEAD + "1,2,1_0,4\n": "'1_0' in column 'u'",
    HEAD + "1,2,3,4\n,2,3,4\n": "line 3 has a vector but no position",
    HEAD + "1,2,3,4\n#NUM!,2,3,4\n": "line 3 has a vector but no position",
    'x,y,u,v,note\n1,2,3,4,a\n1,2,3,4,"b\n1,2,3,4,c\n': "line 3 has a quote that is not closed",
    "id,x,y,u,v\n1,1,2,3,4\n2,1,2,3,4\nTotal,2,4,6,8\n": "line 4 is a summary",
    "x,y,u,v,U\n1,2,3,4,5\n": "columns 3 and 5 are both named 'u'",
    "x,y,u,v,vx,vy\n1,2,3,4,5,6\n": "both u, v and vx, vy",
    "x [mm],y [m],u,v\n1,2,3,4\n": "'x' is in mm, but 'y' is in m",
    "x,y,u [m/s],v [mm/s]\n1,2,3,4\n": "'u' is in m/s, but 'v' is in mm/s",
    "x,y,u [m/s],v,u_std [px],v_std\n1,2,3,4,1,1\n": "is in m/s, but .* is in px",
    "x,y,u,v,u_std,v_std\n1,2,3,4,-1,1\n": "line 2 has a negative standard deviation",
    "x\ty\tu\tv\n1\t2\t3\t4\n1,234\t2\t3\t4\n": "'1,234' in line 3 is ambiguous.*decimal=",
    "x;y;u;v\n1.234;2;3;4\n": "'1.234' in line 2 is ambiguous",
    "x;y;u;v\n0.5;2;3;4\n1,234;2;3;4\n": "'0.5' in line 2 has a point, but '1,234' in line 3",
    "x;y;u;v\n1.234,5;2;3;4\n0.5;2;3;4\n": "line 3: '0.5' .* with a decimal comma",
    "x,y,u,v,flag\n1,2,3,4,0\n1,2,3,4,1\n": "'flag' changes in line 3.*which code is good",
    "x,y,u,v,mask\n1,2,3,4,0\n1,2,3,4,1\n": "which code is good",
    "x,y,u,v,flags\n1,2,3,4,1\n": "most of its flags are not 0",
    "x,y,u,v,flags\n1,2,3,4,7\n": "line 2: the code 7",
    "x,y,speed\n1,2,3\n": "no columns for u and v",
    "x,y,u',v'\n1,2,3,4\n": "no columns for u and v",
    "a,b,c,d\n1,2,3,4\n": "no columns for x and y among a, b, c, d",
    "1,2,3,4\n5,6,7,8\n": "4 columns have no names.*columns=",
    "x,y,dx,dy,dt\n1,2,3,4,0\n": "line 2 has a dt",
    "id,t,x,y\n1,0,1,1\n2,0,5,5\n1,0,2,2\n": "line 2 and line 4 put one track in two places",
    "id,t,x,y\n1,0,1,1\n2,1,5,5\n": "no track has two positions",
    "id,t,x,y\n1,0,1,1\n1,,5,5\n": "line 3 has a position but no time",
    "id,T,x,y\n1,20,1,1\n1,20,2,2\n": "'T' was taken as the time.*'-' in columns=",
    "id,frame,T,x,y\n1,0,20.1,1,1\n1,1,20,2,2\n": "line 3 is earlier.*'T' was taken as the time",
    "id,T,x,y\n1,20,1,1\n1,,2,2\n": "no time.*'T' was taken as the time",
    "t,x,y,u,v,T\n0,1,2,3,4,5\n": "columns 1 and 6 are both named",
    "x,y,u,v\n1,2,3,4\n1,3,3,4\n\nRun 2\nx,y,u,v\n2,3,4,5\n": "line 6 repeats the headings",
    "id,t,x,y\na,0,1,1\nid,t,x,y\nb,0,1,1\nb,1,2,2\n": "line 3 repeats the headings",
    "x,y,u,v\n1,2,3,4\nx,y,u,v,w\n2,3,4,5,6\n": "line 3 has 5 cells, not 4",
    "1,2,3,4\nx,y,u,v\n2,3,4,5\n": "line 1 may be a vector, but stands above the headings",
    "x,y,u,v\n1.5mm,2mm,3m,4m\n2,3,4,5\n": "line 2: '1.5mm' in column 'x' is not a number",
    "x y u v\n~1 ~2 ~3 ~4\n2 3 4 5\n": "line 2: '~1' in column 'x'",
    "x,y,u,v\na,b,3,d\n2,3,4,5\n": "line 2: 'a' in column 'x'",
    "x,y,u,v\n1\n2,3,4,5\n": "line 2 has 1 cells",
    "t x y u v\nmm mm m/s m/s\n0 1 2 3 4\n": "units in line 2 do not match the 5 headings",
    "x [Mm],y [mm],u,v\n1,2,3,4\n": "'x' is in Mm, but 'y' is in mm",
    "x,y,u,v,status\n1,2,3,4,OK\n1,2,3,4,bad\n": "'status' changes in line 3",
    "x,y,u,v,valid\n1,2,3,4,no\n": "'no' in column 'valid'",
    "time,x,y,u,v\n2020-01-05T12:00:00,1,2,3,4\n": "is a date.*to seconds, or skip.*columns=",
    "time,x,y,u,v\n12:00:01.5,1,2,3,4\n": "is a date or a time of day",
    gzip.compress(TABLE.encode(), mtime=0): "binary or compressed",
    TABLE.encode("utf-16")[:-1]: "cut short",
    ("x,y," + "a," * 100 + "\n") * 600: "first 500 lines have no numbers",
    "1," * 20_000: "too long for a table",
}


@pytest.mark.parametrize(("text", "cause"), REFUSED.items(), ids=range(len(REFUSED)))
def test_what_is_damaged_or_ambiguous_is_refused_with_its_cause(read, text, cause):
    with pytest.raises(io.FileError, match=rf"vectors\.csv: .*{cause}") as caught:
        read(text)
    assert "\n" not in str(caught.value)


def test_a_short_last_number_is_whole_unless_the_format_is_fixed(read):
    rows = "".join(f"{k},0,1,0.12{k + 1}\n" for k in range(9))
    assert read(f"x,y,u,v\n{rows}9,0,1,0.13").values[-1, 1] == 0.13
    assert read(FIXED.strip()).values[-1, 1] == 0.625


@pytest.mark.parametrize(("decimal", "x"), [(",", 1.234), (".", 1234)])
def test_the_decimal_mark_can_be_named(read, decimal, x):
    assert read("x;y;u;v\n1,234;2;3;4\n", decimal=decimal).points[0, 0] == x


def test_any_column_can_prove_the_decimal_mark(read):
    assert read("x;y;u;v\n1,234;2;0,125;4\n").points[0, 0] == 1.234
    assert read("x;y;u;v;mass\n1.234;2;3;4;20.5\n").points[0, 0] == 1.234


@pytest.mark.parametrize("head", ["", "A title\n", "nr,b,a,p,q,r\n", "0,1,2,3,4,5\n"])
def test_columns_can_be_named(read, head):
    table = read(head + "1,2,1,,,\n2,4,3,5,6,7\n", columns="-,y [um],x,u,v")
    assert_array_equal(table.points, [[1, 2], [3, 4]])
    assert_array_equal(table.values, [[NAN, NAN], [5, 6]])
    assert table.length_unit == "µm"


def test_a_sparse_first_row_is_no_title(read):
    assert read("1,2,,\n3,4,5,6\n", columns="x,y,u,v").points.tolist() == [[1, 2], [3, 4]]


def test_the_headings_are_those_next_to_the_rows(read):
    for above in ("x y u v\n", "# x y u v\n"):
        assert read(above + "y,x,v,u\n1,2,3,4\n").values.tolist() == [[4, 3]]


def test_named_columns_keep_their_units_and_settle_a_flag(read):
    text = "x [mm],y [mm],a [m/s],b [m/s],flag\n1,2,3,4,0\n5,6,7,8,1\n"
    for name, expected in {"valid": [NAN, 7], "invalid": [3, NAN], "-": [3, 7]}.items():
        table = read(text, columns=["x", "y", "u", "v", name])
        assert_array_equal(table.values[:, 0], expected)
        assert (table.length_unit, table.velocity_unit) == ("mm", "m/s")
    with pytest.raises(io.FileError, match="5 columns, but columns= has 6 names"):
        read(text, columns="x,y,z,u,v,w")


def test_flags_deviations_and_times_are_kept(read):
    table = read(
        "t,x,y,vx,vy,std vx,vy_std,Valid,masked\n"
        "0.5,1,2,3,4,0.1,0.2,True,0\n0.5,1,3,3,4,0.1,0.2,FALSE,0\n1,1,4,3,4,0.1,0.2,true,1\n"
    )
    assert_array_equal(table.values, [[3, 4], [NAN, NAN], [NAN, NAN]])
    assert_array_equal(table.std, [[0.1, 0.2], [NAN, NAN], [NAN, NAN]])
    assert table.flags.tolist() == [1, 0, 1]
    assert table.masked.tolist() == [False, False, True]
    assert table.time.tolist() == [0.5, 0.5, 1]


@pytest.mark.parametrize("case", [str, str.lower, str.upper])
@pytest.mark.parametrize(
    ("head", "time", "unit"),
    [
        ("T,a", 5, ""),
        ("T [ms],a", 5, "ms"),
        ("T [°C],a", None, ""),
        ("T (deg F),a", None, ""),
        ("T [K],frame", 6, "frame"),
        ("T,frame", 5, ""),
        ("T,time", 6, ""),
        ("T,t [s]", 6, "s"),
    ],
)
def test_a_t_is_the_time_unless_the_table_says_otherwise(read, case, head, time, unit):
    table = read(case(f"x,y,u,v,{head}\n1,2,3,4,5,6\n"))
    assert (None if table.time is None else table.time[0], table.time_unit) == (time, unit)


@pytest.mark.parametrize("t", "tT")
def test_a_step_is_divided_by_the_time_in_either_case(read, t):
    table = read(f"track,frame,{t},x,y\n1,0,0.0,1,1\n1,1,0.01,2,2\n")
    assert (table.values.tolist(), table.time_column) == ([[100, 100]], t)


@pytest.mark.parametrize("name", ["T", "T [K]"])
def test_the_times_of_zones_win_over_a_temperature(read, name):
    zones = "".join(f"ZONE I=1, SOLUTIONTIME={time}\n1 2 3 4 293\n" for time in (1, 2))
    assert read(f'VARIABLES = "x" "y" "u" "v" "{name}"\n{zones}').time.tolist() == [1, 2]


@pytest.mark.parametrize(
    "none", ["", "#N/A", "#n/a", "NULL", "NAN", "none", "<NA>", "-", "-1", "-1.0", "-1.00e+00"]
)
def test_rows_without_a_track_are_not_linked(read, none):
    table = read(f"track,frame,x,y\n{none},0,50,50\n{none},1,2,90\n0,0,5,5\n0,1,6,7\n")
    assert table.values.tolist() == [[1, 2]]


def test_unlinked_rows_of_a_matrix_are_not_linked(tmp_path):
    rows = [[-1, 0, 50, 50], [-1, 1, 2, 90], [0, 0, 5, 5], [0, 1, 6, 7]]
    savemat(tmp_path / "a.mat", {"a": rows})
    assert io.read_vectors(tmp_path / "a.mat", columns="id,t,x,y").values.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("head", "length", "speed"),
    [
        ("x y u v id\nmm mm m/s m/s", "mm", "m/s"),
        ("id x y u v\nmm mm m/s m/s", "mm", "m/s"),
        ("id x y u v\n- mm mm", "mm", ""),
        ("x,y,u,v,a\nmm,mm,m/s,m/s,1/s", "mm", "m/s"),
        ("x,y,u,v,a\ndeg,deg,knots,knots,", "deg", "knots"),
        ("x,y,u,v,a\nposition,position,velocity,velocity,", "", ""),
        ("x,y,u,v,a\nfloat,float,float,float,int", "", ""),
        ("x y u v a\n=== === === === ===", "", ""),
        ("x [NM],y [NM],u [NM/H],v [NM/h],a", "NM", "NM/h"),
        ("x [Mm],y_Mm,u [MM/S],v,a", "Mm", "mm/s"),
        ("x [MM],y [mm],u,v,u_min", "mm", ""),
        ("x_nm,y_nm,u_ms,V_MS,a", "nm", "m/s"),
    ],
)
def test_units_are_kept(read, head, length, speed):
    table = read(f"{head}\n1 2 3 4 5\n")
    assert (table.length_unit, table.velocity_unit) == (length, speed)


def test_titles_and_damage_are_told_apart_under_unknown_names(read):
    titled = read("ROI,0,0,1024,1024\nGain,1,1,1\na,b,c,d\n1,2,3,4\n", columns="x,y,u,v")
    assert titled.values.tolist() == [[3, 4]]
    for head in ("", "a,b,c,d\n"):
        with pytest.raises(io.FileError, match="'1mm' in column 'x'"):
            read(head + "1mm,2mm,3m,4m\n2,3,4,5\n", columns="x,y,u,v")


@pytest.mark.parametrize(
    ("z", "w", "axes", "components"), [(5, 0, 2, 2), (5, 1, 2, 3), (6, 0, 3, 3), (6, 1, 3, 3)]
)
def test_an_idle_z_or_w_is_dropped(read, z, w, axes, components):
    table = read(f"z,y,x,w,v,u\n5,2,1,0,4,3\n{z},2,2,{w},4,3\n")
    assert table.points[1].tolist() == [2, 2, z][:axes]
    assert table.values[1].tolist() == [3, 4, w][:components]


def test_a_component_that_is_left_out_is_unknown(read):
    table = read("x,y,z,u,v\n0,0,0,1,\n0,0,1,1,2\n")
    assert_array_equal(table.values, [[1, NAN, NAN], [1, 2, NAN]])


def test_displacements_are_divided_by_their_interval(read):
    table = read("x,y,dx [mm],dy [mm],dt [ms]\n1,2,3,4,2\n")
    assert (table.values.tolist(), table.velocity_unit) == ([[1.5, 2]], "mm/ms")
    assert read("x,y,dx [pixel],dy [pixel]\n1,2,3,4\n").velocity_unit == "px"
    assert read("x,y,dx,dy,u,v\n1,2,3,4,5,6\n").values.tolist() == [[5, 6]]


def test_steps_of_tracks_are_exact_for_a_parabola(read):
    """Its mean velocity over a step is that at the middle time."""
    rng = np.random.default_rng(0)
    particle, frame = (a.ravel() for a in np.meshgrid(range(5), [0, 1, 2, 5, 6]))
    tracks = pd.DataFrame({"y": 10.0 * particle, "x": frame**2 / 4, "mass": 1.5, "frame": frame})
    tracks = tracks.assign(particle=particle).iloc[rng.permutation(25)]
    table = read(tracks.set_index("frame", drop=False).to_csv())
    assert sorted(table.time) == sorted([0.5, 1.5, 3.5, 5.5] * 5)
    assert_allclose(table.values, np.stack([table.time / 2, 0 * table.time], 1))
    assert set(table.points[table.time == 3.5, 0]) == {(1 + 6.25) / 2}
    assert (table.program, table.y_axis, table.velocity_unit) == ("trackpy", "down", "")


def test_tracks_may_have_names_units_and_holes(read):
    table = read(
        "ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
        "Spot ID,Track ID,X,Y,Z,T,Frame\n,,(micron),(micron),(micron),(sec),\n"
        "1,a,0,0,0,0,0\n2,a,,,,0.5,1\n3,a,2,4,6,1,2\n4,,9,9,9,0,0\n5,,8,8,8,1,2\n"
        "6,b,1,1,1,0,0\n7,b,1,1,2,0.5,1\n"
    )
    assert table.points.tolist() == [[1, 2, 3], [1, 1, 1.5]]
    assert table.values.tolist() == [[2, 4, 6], [0, 0, 2]]
    assert (table.length_unit, table.velocity_unit) == ("µm", "µm/s")
    assert read("track,frame,x [px],y [px]\n1,0,0,0\n1,1,1,1\n").velocity_unit == "px/frame"


def test_a_long_table_keeps_its_rows_and_their_lines(read):
    numbers = np.random.default_rng(0).normal(size=(4500, 4))
    rows = [",".join(map(repr, row)) for row in numbers.tolist()]
    table = read("\n".join(["x,y,u,v", *rows]))
    assert_array_equal(np.hstack([table.points, table.values]), numbers)
    rows[4321] = "1,2,3,four"
    with pytest.raises(io.FileError, match="line 4324: 'four'"):
        read("\n".join(["x,y,u,v", "", *rows]))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_size_limit_holds_before_parsing(tmp_path, suffix):
    path = tmp_path / f"large{suffix.upper()}"
    path.write_bytes(bytes(2000))
    with pytest.raises(io.FileError, match=r"0.002 MB, is above the limit.*max_megabytes"):
        io.read_vectors(path, max_megabytes=0.001)
    with pytest.raises(io.FileError, match="large"):
        io.read_vectors(path)


def test_bad_paths_and_arguments_are_named(tmp_path, read):
    (tmp_path / "book.xlsx").touch()
    causes = {"": "is a folder", "none.csv": "none.csv", "book.xlsx": "extension must be"}
    for name, cause in causes.items():
        with pytest.raises(io.FileError, match=cause):
            io.read_vectors(tmp_path / name)
    with pytest.raises(ValueError, match="decimal must be"):
        read(TABLE, decimal=";")
    with pytest.raises(ValueError, match="max_megabytes must be"):
        read(TABLE, max_megabytes=NAN)
