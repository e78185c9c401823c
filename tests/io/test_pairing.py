import warnings
from itertools import pairwise

import numpy as np
import pytest
import tifffile

from torchfbm.io import FileError
from torchfbm.io.listing import has_own_order, list_files
from torchfbm.io.pairing import Selection, find_pairs


def timeline(folder, names, pairing=None, pages=1, **choices):
    for name in names.split("|"):
        tifffile.imwrite(folder / name, np.zeros((pages, 5, 5), np.uint8), photometric="minisblack")
    return find_pairs(list_files([folder]), Selection(pairing=pairing, **choices))


def spelled(found):
    return " ".join(f"{pair.first.path.stem}>{pair.second.path.stem}" for pair in found.pairs)


def pair_up(*args, **options):
    found = timeline(*args, **options)
    return found.pairing, spelled(found)


def tifs(stems):
    return "|".join(f"{stem}.tif" for stem in stems.split())


@pytest.mark.parametrize(
    ("names", "pairing", "expected"),
    [
        ("f10.tif|f2.TIF|f1.tif|f11.tif", "pairs", ("pairs", "f1>f2 f10>f11")),
        (
            "é 9.tif|é 10.tif|é 8.tif|Thumbs.db|._é 9.tif",
            "consecutive",
            ("consecutive", "é 8>é 9 é 9>é 10"),
        ),
        ("x_10_a.tif|x_10_b.tif|x_9_B.tif|x_9_A.tif", None, ("ab", "x_9_A>x_9_B x_10_a>x_10_b")),
        ("A001a.tif|A001b.tif|A002a.tif|A002b.tif", None, ("ab", "A001a>A001b A002a>A002b")),
        (
            "frameA_1.tif|frameA_2.tif|frameB_1.tif|frameB_2.tif",
            None,
            ("ab", "frameA_1>frameB_1 frameA_2>frameB_2"),
        ),
        ("a_img1.tif|a_img2.tif|a_flow.flo", None, ("ab", "a_img1>a_img2")),
        ("framea_1.tif|frameb_1.tif", None, ("ab", "framea_1>frameb_1")),
        ("1_a_cam_A.tif|1_b_cam_A.tif", None, ("ab", "1_a_cam_A>1_b_cam_A")),
        ("after.tif|before.tif", None, ("pairs", "after>before")),
        ("B1.tif|B2.tif|B3.tif", "consecutive", ("consecutive", "B1>B2 B2>B3")),
    ],
)
def test_pairings(tmp_path, names, pairing, expected):
    assert pair_up(tmp_path, names, pairing) == expected


def test_files_of_two_pages_are_pairs(tmp_path):
    assert pair_up(tmp_path, "1.tif|2.tif", pages=2) == ("pairs", "1>1 2>2")


@pytest.mark.parametrize(
    ("names", "pairing", "message"),
    [
        ("1.tif|2.tif|3.tif|4.tif", None, "--pairing consecutive"),
        (tifs("cam1_0 cam1_1 cam2_0 cam2_1"), "consecutive", r"series \(cam1_#, cam2_#\)"),
        (tifs("f0_cam1 f0_cam2 f1_cam1 f1_cam2"), "pairs", r"series \(f#_cam1, f#_cam2\)"),
        (tifs("t0_c1 t0_c2 t1_c1 t1_c2"), "consecutive", "several series"),
        (tifs("camA_1 camA_2 camB_1 camB_2"), None, "several series"),
        (tifs("r1_000 r1_001 r1_002 r2_100 r2_101"), "consecutive", "several series"),
        (tifs("r1_000 r1_010 r1_020 r2_000 r2_010 r2_020"), "consecutive", "several series"),
        (tifs(" ".join(f"r{a}_{b}" for a in "12" for b in range(10))), "consecutive", "series"),
        (tifs("x1_0 x2_1 x1_2 x2_3"), "consecutive", "several series"),
        (tifs("v1.001 v1.002 v1.003 v2.001 v2.002"), "consecutive", "several series"),
        (tifs("cam1_0a cam1_0b cam1_1a cam1_1b cam2_0a cam2_0b cam2_1a cam2_1b"), None, "series"),
        (tifs("T0.LA T0.LB T0.RA T0.RB T1.LA T1.LB T1.RA T1.RB"), None, "several series"),
        (tifs("P_0_A P_1_A P_1000_B P_1001_B"), None, "--pattern-a"),
        (tifs("P_0_A P_1_A P_1000_B P_1001_B"), "pairs", "--pattern-a"),
        (tifs("r0_a r1_a"), None, "all frames are of one exposure"),
        ("left1.tif|left2.tif|right1.tif|right2.tif", "consecutive", "several series"),
        ("1.tif|1.tiff|2.tif", "consecutive", "several pairs are named 1"),
        ("1.tif", None, "--stacked"),
        ("Thumbs.db", None, "holds no frames"),
    ],
)
def test_doubt_is_an_error(tmp_path, names, pairing, message):
    with pytest.raises(FileError, match=message):
        pair_up(tmp_path, names, pairing)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("1.tif|2.tif|background.tif", "passed over"),
        ("f1.tif|f2.tif|mask2.tif", "mask2.tif: passed over, as it is not of the series f#"),
        (tifs("t0.0 t1.0 t2.0 t3.4 t4.4"), "t3.4.tif: the numbers in the names are unevenly"),
        (tifs("1_a 1_b 2_a 2_b"), "each B is paired with the next A too"),
        ("f1.tif|f2.tif|f3.tif.bak", "f3.tif.bak: passed over"),
        ("f1.tif|f2.tif|a.nd2|b.nd2", "a.nd2 and 1 more like it: passed over"),
    ],
)
def test_oddities_are_pointed_out(tmp_path, names, message):
    with pytest.warns(UserWarning, match=message):
        pair_up(tmp_path, names, "consecutive")


@pytest.mark.parametrize(
    "stems",
    [
        "t_0.0s t_0.25s t_0.5s t_0.75s t_1.0s t_1.25s",
        "t0.25 t0.5",
        "t0 t0,5 t1 t1,5",
        "t_-0.5 t_-0.25 t_0.0 t_0.25",
        "t_5e-05 t_0.0001 t_0.00015",
        "x1.8 x1.9 x1.10 x1.11",
        "Img-000002 Img-000001 Img000000 Img000001",
        "img-8 img-9 img-10",
        "f0 f10 f20 f30",
        "f998_t9.98 f999_t9.99 f1000_t10.0",
        "d1_0998 d1_0999 d2_1000 d2_1001",
        "camera_0001 camera_0002 camera_0003",
        "201609281450_SUOMI1 201609281455_SUOMI1 201609281500_SUOMI1 201609281505_SUOMI1",
        "2023-12-31T23-59-58 2023-12-31T23-59-59 2024-01-01T00-00-00 2024-01-01T00-00-01",
        "IMG_20240101_120059_500 IMG_20240101_120100_000 IMG_20240101_120100_500",
        "img_10_000 img_10_700 img_11_400 img_12_100 img_12_800 img_13_500",
        "t_00m00s t_00m35s t_01m10s t_01m45s t_02m20s",
        "t_00m58s t_00m59s t_01m00s t_01m01s",
        "1s900ms 1s950ms 2s000ms 2s050ms",
        "t0.00 t0.02 t0.03 t0.05 t0.07 t0.08 t0.10",
        "0ms 2ms 5ms 8ms 10ms 12ms",
        "cam_30.01.2024 cam_31.01.2024 cam_01.02.2024 cam_02.02.2024",
        "01-30-2024 01-31-2024 02-01-2024",
        "12.59.58PM 12.59.59PM 1.00.00PM 1.00.01PM",
        "f1_201609281450 f2_201609281455 f3_201609281500 f4_201609281505",
        "s125958 s125959 s130000 s130001",
        "1700000000033 1700000000067 1700000000100 1700000000134",
    ],
)
def test_names_that_count_evenly(tmp_path, stems):
    with warnings.catch_warnings(action="error"):
        found = timeline(tmp_path, tifs(stems), "consecutive")
    assert spelled(found) == " ".join(f"{a}>{b}" for a, b in pairwise(stems.split()))
    assert [(p.place, p.span, p.gap) for p in found.pairs] == [
        (place, 1, False) for place in range(len(found.pairs))
    ]


@pytest.mark.parametrize("seed", range(20))
def test_missing_frames_leave_the_others_their_places(tmp_path, seed):
    rng = np.random.default_rng(seed)
    kept = np.delete(np.arange(20), rng.choice(np.arange(1, 19), 3, replace=False))
    form = ["f{:04d}_cam1", "run3_{}", "t={}ms", "{}"][seed % 4]
    step, start = [(1, 95), (5, 0), (0.25, 0), (10, 990)][seed % 4]
    stems = " ".join(form.format(start + step * int(place)) for place in kept)
    pairs = timeline(tmp_path, tifs(stems), "consecutive").pairs
    assert [pair.place for pair in pairs] == kept[:-1].tolist()
    assert [pair.span for pair in pairs] == np.diff(kept).tolist()
    assert [pair.gap for pair in pairs] == (np.diff(kept) > 1).tolist()


@pytest.mark.parametrize(
    ("stems", "pairing", "expected", "lone"),
    [
        ("1 2 3", "pairs", "1>2", "3"),
        ("1 2 3 5 6 7 8", "pairs", "1>2 5>6 7>8", "3"),
        ("1 2 4 5 6", "pairs", "1>2 5>6", "4"),
        ("1 2 12 21 22 31 32", "pairs", "1>2 21>22 31>32", "12"),
        ("1a 1b 2a", None, "1a>1b", "2a"),
        ("1b 2a 2b", None, "2a>2b", "1b"),
        ("1_a 1_b 2_b 3_a 3_b", "pairs", "1_a>1_b 3_a>3_b", "2_b"),
    ],
)
def test_a_lone_frame_is_named_and_shifts_no_other(tmp_path, stems, pairing, expected, lone):
    found = timeline(tmp_path, tifs(stems), pairing)
    assert spelled(found) == expected
    (problem,) = found.problems
    assert problem.startswith(str(tmp_path / f"{lone}.tif"))


@pytest.mark.parametrize(
    ("stems", "choices", "expected"),
    [
        ("1 2 3 4 5", {"pairing": "consecutive", "first": 2, "last": 4}, "2>3 3>4"),
        ("1 2 3 4 5", {"pairing": "pairs", "first": 2}, "2>3 4>5"),
        ("1a 1b 2a 2b 3a 3b 4a", {"first": 2, "last": 3}, "2a>2b 3a>3b"),
        ("1 2 3 4 5", {"gap": 3}, "1>4 2>5"),
        ("1 2 3 4", {"reference": 2}, "1>2 2>3 2>4"),
        ("00 01 10 12 20 21", {"pairing": "pairs"}, "00>01 10>12 20>21"),
        ("t0.5 t0.25 t0.75", {"pairing": "consecutive", "series": "all"}, "t0.25>t0.5 t0.5>t0.75"),
        ("01_1 01_2 02_1 02_2", {"pairing": "pairs"}, "01_1>01_2 02_1>02_2"),
        ("fA_1 fA_2 fB_1 fB_2", {"pairing": "pairs"}, "fA_1>fB_1 fA_2>fB_2"),
        ("1_a 1_b 2_a 2_b", {"pairing": "consecutive"}, "1_a>1_b 1_b>2_a 2_a>2_b"),
        ("1_a 1_b 2_a 2_b", {"pairing": "consecutive", "series": "_a"}, "1_a>2_a"),
        ("cam1_1 cam1_2 cam10_1 cam10_2", {"series": "cam1"}, "cam1_1>cam1_2"),
        ("r1_1 r1_2 r2_1 r2_2", {"pairing": "pairs", "series": "all"}, "r1_1>r1_2 r2_1>r2_2"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*each B is paired")
def test_choices(tmp_path, stems, choices, expected):
    found = timeline(tmp_path, tifs(stems), **choices)
    assert (spelled(found), found.problems) == (expected, ())


@pytest.mark.parametrize(
    ("firsts", "seconds", "expected"),
    [
        ("A0 A1 A2", "B1000 B1001 B1002", "A0>B1000 A1>B1001 A2>B1002"),
        ("A0 A2 A3", "B1000 B1001 B1003", "A0>B1000 A3>B1003"),
        ("A1 A2 A3", "B1000 B1001 B1002 B1003", "A1>B1001 A2>B1002 A3>B1003"),
        ("A1 A3 A5", "B2 B4 B6", "A1>B2 A3>B4 A5>B6"),
        ("A107 A211 A305", "B109 B214 B309", "A107>B109 A211>B214 A305>B309"),
    ],
)
def test_two_patterns_pair_by_numbers(tmp_path, firsts, seconds, expected):
    chosen = frozenset(tmp_path / f"{stem}.tif" for stem in seconds.split())
    assert spelled(timeline(tmp_path, tifs(f"{firsts} {seconds}"), seconds=chosen)) == expected


def test_a_list_keeps_its_order_unless_a_shell_made_it(tmp_path):
    timeline(tmp_path, tifs("f8 f9 f10"), "consecutive")
    for stems, expected in (("f10 f9 f8", "f10>f9 f9>f8"), ("f10 f8 f9", "f8>f9 f9>f10")):
        names = [tmp_path / f"{stem}.tif" for stem in stems.split()]
        wanted = Selection(pairing="consecutive", own_order=has_own_order(names))
        assert spelled(find_pairs(list_files(names), wanted)) == expected


@pytest.mark.filterwarnings("ignore:.*each B is paired")
@pytest.mark.parametrize(
    "stems",
    [
        "f0_1700000000000 f1_1700000000033 f2_1700000000066 f3_1700000000132 f4_1700000000166",
        "125959900_0 125959933_1 125959966_2 130000032_3 130000065_4",
        "0_a 0_b 1_a 2_a 2_b",
        "t0.1 t0.2 t0.3 t0.5 t0.6",
    ],
)
def test_a_lost_frame_shows(tmp_path, stems):
    assert [pair.span for pair in timeline(tmp_path, tifs(stems), "consecutive").pairs] == [
        1,
        1,
        2,
        1,
    ]


def test_a_range_keeps_the_recordings_clock(tmp_path):
    found = timeline(tmp_path, tifs("1 2 3 4 5 6 7 8"), "pairs", first=5)
    assert [pair.place for pair in found.pairs] == [2, 3]
