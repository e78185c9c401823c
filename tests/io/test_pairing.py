import numpy as np
import pytest
import tifffile

from torchfbm.io import FileError
from torchfbm.io.pairing import find_pairs, list_files


def pair_up(folder, names, pairing=None, pages=1):
    for name in names.split("|"):
        tifffile.imwrite(folder / name, np.zeros((pages, 5, 5), np.uint8))
    chosen, pairs = find_pairs(list_files([folder]), pairing)
    return chosen, " ".join(f"{pair.first.path.stem}>{pair.second.path.stem}" for pair in pairs)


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
@pytest.mark.filterwarnings("ignore:.*numbered before")
def test_pairings(tmp_path, names, pairing, expected):
    assert pair_up(tmp_path, names, pairing) == expected


def test_files_of_two_pages_are_pairs(tmp_path):
    assert pair_up(tmp_path, "1.tif|2.tif", pages=2) == ("pairs", "1>1 2>2")


@pytest.mark.parametrize(
    ("names", "pairing", "message"),
    [
        ("1.tif|2.tif|3.tif|4.tif", None, "--pairing consecutive"),
        ("1.tif|2.tif|3.tif", "pairs", "3.tif: has no partner"),
        ("1a.tif|1b.tif|2a.tif", None, "2a.tif: its partner, the second frame, is missing"),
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
        ("1.tif|2.tif|3.tif|5.tif", "5.tif: the frame"),
    ],
)
def test_oddities_are_pointed_out(tmp_path, names, message):
    with pytest.warns(UserWarning, match=message):
        pair_up(tmp_path, names, "consecutive")
