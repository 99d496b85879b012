"""One round of the soak. `scripts/soak` runs it for longer, and with other seeds."""

import pytest

from support.soak.run import soak

pytestmark = pytest.mark.slow


def test_every_response_is_right_through_kills_freezes_broker_restarts_and_slow_lines(lab):
    happened = soak(lab, seconds=0, seed=2)
    assert happened["200 from local"] and happened["206 from local"] and happened["POSTs"]
