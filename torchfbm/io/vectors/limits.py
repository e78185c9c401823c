"""The size limit, which holds for a file and for what it unpacks to."""

MAX_MEGABYTES = 256.0  # some four million rows of text, whose parsing takes a few GB


def check_bytes(count: float, max_megabytes: float, what: str = "its unpacked size") -> None:
    if count > max_megabytes * 1e6:
        raise ValueError(
            f"{what}, {count / 1e6:.4g} MB, is above the limit of {max_megabytes:g} MB; "
            "raise it with max_megabytes (--max-megabytes)"
        )
