import gc

import pytest

from posterisk.models._garbage import fewer_collections


def test_the_collector_is_left_as_it_was_even_after_an_error():
    before = gc.get_threshold()
    with fewer_collections():
        with pytest.raises(ZeroDivisionError), fewer_collections():
            _ = 1 / 0
        assert gc.get_threshold()[0] > before[0]
    with pytest.raises(ZeroDivisionError), fewer_collections():
        _ = 1 / 0
    assert gc.get_threshold() == before
