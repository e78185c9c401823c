"""Which vectors a table marks as invalid or masked."""

from typing import NamedTuple

import numpy as np

from .programs import DAVIS, INSIGHT, OPENPIV, OPENPIV_FLAGS, OURS, PIVLAB_TYPES, PIVVIEW, Program
from .sheet import Sheet


class Codes(NamedTuple):
    """The codes of a program: all of them, those of a measurement, and that of the mask."""

    known: tuple[int, ...]
    measured: tuple[int, ...]
    masked: int | None = None


# PIVlab: 0 masked, 1 first peak, 2 rejected or interpolated, 3 second peak.
# OpenPIV: 0 valid, 1 invalid, 2 interpolated.
CODES = {
    "vectortype": Codes(PIVLAB_TYPES, (1, 3), masked=0),
    "typevector": Codes(PIVLAB_TYPES, (1, 3), masked=0),
    "flags": Codes(OPENPIV_FLAGS, (0,)),
}
# 0 disabled, 1 no result, 2 outlier, 3 valid, 4 another peak, 5 interpolated.
PIVVIEW_CODES = Codes((0, 1, 2, 3, 4, 5), (3, 4), masked=0)
INSIGHT_MASKED = -2  # in its column CHC, where the other codes up to 0 are failures
GOOD_IF_POSITIVE = ("chc", "isvalid", "valid", "measured")
BAD_UNLESS_ZERO = ("invalid", "isnan", "outlier", "interpolated", "masked")
UNCLEAR = ("flag", "mask", "status")  # programs disagree on whether 0 or 1 is good
REMEDY = (
    "name the columns in order with columns=, and call that one 'valid' (0 is bad), "
    "'invalid' (0 is good), 'masked' or '-' (ignored)"
)


class Marks(NamedTuple):
    invalid: np.ndarray
    flags: np.ndarray | None
    masked: np.ndarray | None


def _check_constant(sheet: Sheet, key: str, cells: np.ndarray) -> None:
    if (differs := cells != cells[:1]).any():
        raise ValueError(
            f"column {key!r} changes in {sheet.place(int(differs.argmax()))}, and the file "
            f"does not say which code is good; {REMEDY}"
        )


def read_marks(sheet: Sheet, program: Program, values: np.ndarray) -> Marks:
    """What all the columns of flags say together. `flags` is the most telling of them."""
    coded = CODES | ({"flag": PIVVIEW_CODES} if program.name == PIVVIEW else {})
    bad = BAD_UNLESS_ZERO + ("mask",) * (program.name in (OPENPIV, OURS))
    invalid, flags, masked = np.zeros(len(sheet), bool), None, None
    for key in dict.fromkeys([*coded, *GOOD_IF_POSITIVE, *BAD_UNLESS_ZERO, *UNCLEAR]):
        if key not in sheet.keys:
            continue
        try:
            codes = sheet.codes(key)
        except ValueError:
            if key in (*coded, *GOOD_IF_POSITIVE, *bad):
                raise
            _check_constant(sheet, key, sheet.words(key))
            continue
        stated = np.isfinite(codes)
        whole = np.where(stated, codes, 0)
        if key in coded:
            if (strange := stated & ~np.isin(codes, coded[key].known)).any():
                row = int(strange.argmax())
                raise ValueError(
                    f"{sheet.place(row)}: the code {codes[row]:g} in column {key!r} is not known; "
                    f"{REMEDY}"
                )
            if key == "flags" and not program.name and 2 * np.count_nonzero(whole) > len(whole):
                raise ValueError(f"most of its flags are not 0, so 0 may mean bad; {REMEDY}")
            invalid |= ~np.isin(codes, coded[key].measured)
            if coded[key].masked is not None:
                masked = codes == coded[key].masked
        elif key in GOOD_IF_POSITIVE:
            invalid |= whole <= 0
            if key == "chc" and program.name == INSIGHT:
                masked = codes == INSIGHT_MASKED
        elif key in bad:
            invalid |= whole != 0
            # Before OpenPIV had flags, its "mask" marked the outliers.
            if key == "masked" or (key == "mask" and "flags" in sheet.keys):
                masked = whole != 0
        else:
            _check_constant(sheet, key, whole)
        if flags is None:
            integral = (whole == np.rint(whole)).all() and stated.all()
            flags = whole.astype(np.int64) if integral else codes
    if program.name == DAVIS and "isvalid" not in sheet.keys:
        invalid |= (values == 0).all(1)
    if program.name == OURS and masked is None and "flags" in sheet.keys:
        masked = np.isnan(values).all(1)
    return Marks(invalid, flags, masked)
