import pytest
import torch

from torchfbm import cache_info, clear_cache, estimate, set_cache_limit
from torchfbm.core.cache import MAX_ENTRIES, cached


@cached
def block(name, nbytes=100):
    return torch.empty(nbytes, dtype=torch.uint8)


@pytest.fixture(autouse=True)
def small_cache():
    limit = cache_info().limit
    clear_cache()
    set_cache_limit(300)
    yield
    set_cache_limit(limit)


def test_the_least_recently_used_goes_first():
    busy, idle, _ = block("busy"), block("idle"), block("third")
    assert block("busy") is busy
    block("fourth")
    assert cache_info() == (3, 300, 300)
    assert block("busy") is busy
    assert block("idle") is not idle


def test_an_oversize_entry_is_not_kept_and_evicts_nothing():
    small = block("small")
    assert len(block("huge", 301)) == 301
    assert cache_info() == (1, 100, 300)
    assert block("small") is small


def test_clearing_and_shrinking():
    _, recent = block("old"), block("recent")
    set_cache_limit(150)
    assert cache_info() == (1, 100, 150)
    assert block("recent") is recent
    clear_cache()
    assert cache_info() == (0, 0, 150)
    with pytest.raises(ValueError, match="nbytes must be 0 or more"):
        set_cache_limit(-1)


def test_the_number_of_entries_is_bounded():
    for name in range(MAX_ENTRIES + 9):
        block(name, 0)
    assert cache_info().entries == MAX_ENTRIES


def test_results_do_not_depend_on_the_cache(pair):
    set_cache_limit(0)
    without = estimate(*pair[:2]).flow
    assert cache_info().nbytes == 0
    set_cache_limit(1 << 30)
    assert torch.equal(estimate(*pair[:2]).flow, without)
    assert cache_info().nbytes > 0


def test_tensors_in_nested_tuples_are_counted():
    clear_cache()
    cached(lambda: ((torch.zeros(10), 1.0), [torch.zeros(5)]))()
    assert cache_info().nbytes == 60
