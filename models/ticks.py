"""Tell the zeros of a coarse tick from days without trade.

Rounded quotes put the small moves on a grid, and the size of the other moves says how many were
rounded to nothing. Days without trade add zeros beyond that number.
"""

import numpy as np

from .arrays import Floats

_BLOCK = 60  # days over which the tick is taken as constant: in a return it varies with the price
_ONE_TICK = 1.6  # moves up to so many times the smallest are of one tick, and not of two
_ON_GRID = 0.7  # the share of small moves near a whole tick; about half are so by chance
_EXCESS = 1.3  # how many times the expected zeros a peaked law of moves can give
_STANDARD_ERRORS = 3
_FEWEST_MOVES = 3  # of one size, to show that it is the tick


def is_rounding(returns: Floats, excess: float = _EXCESS) -> bool:
    """Whether returns without gaps lie on a grid that explains their zeros.

    There may be `excess` times as many zeros as expected, or as many more as chance allows.
    """
    blocks = np.array_split(returns, max(1, round(len(returns) / _BLOCK)))
    blocks = [block for block in blocks if block.any()]
    if not blocks or not _on_grid([_in_ticks(block) for block in blocks]):
        return False
    expected = sum(map(_expected_zeros, blocks))
    most = max(excess * expected, expected + _STANDARD_ERRORS * np.sqrt(expected))
    return bool(np.sum(returns == 0) <= most)


def _in_ticks(returns: Floats) -> Floats:
    """The sizes of the non-zero returns, sorted, as multiples of the smallest ones."""
    sizes = np.sort(np.abs(returns[returns != 0]))
    return sizes / np.median(sizes[sizes < _ONE_TICK * sizes[0]])


def _on_grid(moves: list[Floats]) -> bool:
    """Whether the moves of one or two ticks are near whole numbers."""
    others = np.concatenate([block[1:] for block in moves])  # the smallest is a tick in any series
    small = others[others < 2.5]
    near = np.abs(small - np.round(small)) < 0.25
    return bool(near.sum() > _ON_GRID * len(small))


def _expected_zeros(returns: Floats) -> float:
    """The zeros that go with the other returns, if all are a Laplace variable rounded to ticks.

    The size of a move is then geometric, with some ratio r, and a day moves with the chance √r.
    """
    moves = _in_ticks(returns)
    if len(moves) >= _FEWEST_MOVES and moves[-1] < _ONE_TICK:  # a spell as quiet as may be
        return float(len(returns) - len(moves))
    ratio = max(1 - len(moves) / (moves.sum() + 1), 1 / (len(moves) + 1))
    return float(len(moves) * (1 / np.sqrt(ratio) - 1))
