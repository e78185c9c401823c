import os
from pathlib import Path

import pytest

from tests.helpers import seeded
from torchfbm.data import particle_pair, turbulent_flow

pytest.register_assert_rewrite("tests.contracts")


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parent.parent


@pytest.fixture(scope="session")
def outside_data():
    """A folder with truth/, bodies/ and lab/, which the project may not ship."""
    if "TORCHFBM_DATA" not in os.environ:
        pytest.skip("set TORCHFBM_DATA to run the tests on outside data")
    return Path(os.environ["TORCHFBM_DATA"])


@pytest.fixture(scope="session")
def pair():
    flow = turbulent_flow((96, 112), 1.2, peak=3, inner=14, generator=seeded(1))
    return particle_pair(flow, density=0.07, noise=0.01, generator=seeded(2))
