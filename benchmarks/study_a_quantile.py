"""Shapley values of five Tehran banks by quantile regression, on the weeks of study_a.py.

The published values are by this method, and share out the level.

python benchmarks/study_a_quantile.py FOLDER
"""

import sys

from study_a import PUBLISHED, SYSTEM, weekly_returns

import posterisk as pr

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    returns = weekly_returns(sys.argv[1])
    print(f"{len(returns)} weeks; all five banks traded in {len(returns.dropna())}")
    for asymmetric in (False, True):
        system = pr.quantile_system(returns, asymmetric=asymmetric, seed=1, zeros="keep")
        print(f"\n{system}")
        for of in ("level", "delta"):
            result = pr.shapley(system.forecast(), SYSTEM, of=of)
            table = result.to_frame().assign(first=result.ranks()[1])
            if of == "level" and not asymmetric:
                table["published"] = PUBLISHED
            print(f"{result.name}\n{table.round(2)}\nall five: {result.value.sum():.2f}")
