"""Run the tests, and say in words what each finds."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from ..data.errors import InputError
from ..data.validation import check_choice, check_count
from . import coverage, overlap
from .capital import YEAR, exceptions, zone
from .coverage import Floats, Test
from .overlap import Rows

Row = tuple[float, float, str]

LEVEL = 0.05
_NOT_TESTED = "not tested: "
_FEWEST_DAYS = 20  # for a regression
FEWEST_BREACHES = 5  # for a bootstrap
_OTHER_UNITS = 25  # a VaR so many times larger or smaller than the returns suggests them


def worded(test: Test, passed: str, rejected: str) -> Row:
    """The row of a test, with the words that its p-value calls for."""
    words = f"rejected: {rejected}" if test.pvalue < LEVEL else f"not rejected: {passed}"
    return test.statistic, test.pvalue, words


def untested(reason: str) -> Row:
    """The row of a test that cannot be run."""
    # Programs compare the p-value with a level, and NaN would read as a rejection in `p > 0.05`.
    return 0.0, 1.0, f"{_NOT_TESTED}{reason}"


def was_run(verdict: str) -> bool:
    """Whether a verdict's test was run. If not, its statistic and p-value mean nothing."""
    return not verdict.startswith(_NOT_TESTED)


def generator(seed: int) -> np.random.Generator:
    """The random numbers of one test, from a user's seed."""
    return np.random.default_rng(check_count("seed", seed, 0))


def _scored(table: pd.DataFrame) -> pd.DataFrame:
    """The rows with a return and a VaR, indexed by their places among all the days."""
    return table.reset_index(drop=True).dropna(subset=["return", "var"])


def _apart(
    test: Callable[[Rows], Test], rows: pd.DataFrame | pd.Series, horizon: int, fewest: int = 1
) -> Test | None:
    """Test each subsample without overlap that is long enough. A horizon of 1 has only one."""
    parts = overlap.subsamples(rows.index.to_numpy(), horizon)
    found = [test(part) for part in parts if len(part) >= fewest]
    return overlap.bonferroni(found) if found else None


def _long_enough(test: Test | None, horizon: int, passed: str, rejected: str) -> Row:
    needed = "days" if horizon == 1 else "forecasts that do not overlap"
    return worded(test, passed, rejected) if test else untested(f"it needs {_FEWEST_DAYS} {needed}")


def var_verdicts(
    table: pd.DataFrame, alpha: float, seed: int, horizon: int = 1, two_sided: bool = False
) -> dict[str, Row]:
    """The tests of a table with `return` and `var`, and perhaps `es` and `volatility`.

    It is of the lower tail, and has a row for each day in turn.
    """
    check_choice("two_sided", two_sided, (False, True))
    scored = _scored(table)
    if scored.empty:
        raise InputError("No day has both a return and a VaR, so there is nothing to test.")
    if two_sided and "es" not in table:
        raise InputError(
            "two_sided is for McNeil and Frey's test, which needs forecasts of the ES."
        )
    if two_sided and horizon > 1:
        raise InputError(
            "two_sided needs horizon=1: where forecasts overlap, that test rejects a correct ES "
            "far too often. Use the one-sided test, which is always there."
        )
    tests = _coverage_tests(scored, alpha, horizon, generator(seed))
    missing = table["return"].count() - len(scored)
    rows = {
        "kupiec": _kupiec(tests["kupiec"], scored, alpha, missing, horizon),
        "independence": _independence(tests["independence"], scored, horizon),
        "conditional_coverage": _long_enough(
            tests["conditional_coverage"],
            horizon,
            "the number and the spacing of the breaches fit",
            "the number or the spacing of the breaches is wrong",
        ),
        "dynamic_quantile": _long_enough(
            tests["dynamic_quantile"],
            horizon,
            "the past does not predict the breaches",
            "the breaches can be predicted, or their number is wrong",
        ),
    }
    if "es" in table:
        breaches = scored[scored["return"] < scored["var"]]
        rows["mcneil_frey"] = _mcneil_frey(breaches, horizon, generator(seed), False)
        if two_sided:
            rows["mcneil_frey_two_sided"] = _mcneil_frey(breaches, horizon, generator(seed), True)
    if horizon > 1:
        return rows | {"traffic_light": untested("Basel's zones are for forecasts of one day")}
    return rows | {"traffic_light": _traffic_light(table.dropna(subset="return"), alpha)}


def _coverage_tests(
    scored: pd.DataFrame, alpha: float, horizon: int, rng: np.random.Generator
) -> dict[str, Any]:
    """The four tests of the breaches, each None if there are too few days for it."""
    returns = scored["return"].to_numpy()
    var = scored["var"].to_numpy()
    hits = returns < var
    if horizon == 1:
        enough = len(hits) >= _FEWEST_DAYS
        return {
            "kupiec": coverage.kupiec(hits, alpha),
            "independence": coverage.independence(hits),
            "conditional_coverage": coverage.conditional_coverage(hits, alpha),
            "dynamic_quantile": coverage.dynamic_quantile(returns, var, alpha) if enough else None,
        }
    spacing: dict[str, Callable[[Rows], Test]] = {
        "independence": lambda k: overlap.independence(hits[k], rng),
        "conditional_coverage": lambda k: overlap.conditional_coverage(hits[k], alpha, rng),
        "dynamic_quantile": lambda k: overlap.dynamic_quantile(returns[k], var[k], alpha, rng),
    }
    return {"kupiec": _apart(lambda k: overlap.kupiec(hits[k], alpha), scored, horizon)} | {
        name: _apart(test, scored, horizon, _FEWEST_DAYS) for name, test in spacing.items()
    }


def _kupiec(test: Test, scored: pd.DataFrame, alpha: float, missing: int, horizon: int) -> Row:
    returns = scored["return"].to_numpy()
    var = scored["var"].to_numpy()
    count = int(np.sum(returns < var))
    expected = alpha * len(var)
    facts = f"{count} in {len(var)} days, {expected:.1f} expected"
    if horizon > 1:
        facts += f"; they overlap, and are tested in {horizon} subsamples"
    if missing:
        facts += f"; {missing} days without a forecast are left out"
    finding = "many breaches, risk is under" if count > expected else "few breaches, risk is over"
    size = np.abs(var).mean()
    typical = 2 * np.abs(returns).mean()
    if max(size, typical) > _OTHER_UNITS * min(size, typical):
        facts += "; is the VaR in the units of the returns?"
    return worded(test, f"the number of breaches fits ({facts})", f"too {finding}stated ({facts})")


def _independence(test: Test | None, scored: pd.DataFrame, horizon: int) -> Row:
    hits = (scored["return"] < scored["var"]).to_numpy()
    parts = overlap.subsamples(scored.index.to_numpy(), horizon)
    first = hits[np.concatenate([part[:-1] for part in parts])]
    second = hits[np.concatenate([part[1:] for part in parts])]
    if first.all() or not first.any():
        return untested("it needs days after a breach, and days after none")
    clusters = second[first].mean() > second[~first].mean()
    finding = "breaches come in clusters" if clusters else "breaches are spaced too evenly"
    beyond = ", beyond their overlap" if horizon > 1 else ""
    return _long_enough(test, horizon, f"no sign that breaches cluster{beyond}", finding + beyond)


def _mcneil_frey(
    breaches: pd.DataFrame, horizon: int, rng: np.random.Generator, two_sided: bool
) -> Row:
    scale = breaches.get("volatility", breaches["es"].abs())
    each = ((breaches["return"] - breaches["es"]) / scale.where(scale > 0)).dropna()
    # Breaches that share returns are one observation: the sum of their residuals.
    residuals = np.bincount(overlap.episodes(each.index.to_numpy(), horizon), each.to_numpy())
    if len(residuals) < FEWEST_BREACHES:
        needed = f"{FEWEST_BREACHES} breaches"
        if horizon > 1:
            needed += " that do not overlap"
        found = "is 1" if len(residuals) == 1 else f"are {len(residuals)}"
        return untested(f"it needs {needed}, and there {found}")
    test = coverage.mcneil_frey(residuals, rng, two_sided)
    rejected = "breaches go deeper than the ES, risk is understated"
    if not two_sided:
        return worded(test, "no sign that breaches go deeper than the ES", rejected)
    if test.statistic > 0:
        rejected = "breaches stop short of the ES, risk is overstated"
    return worded(test, "the depth of the breaches fits the ES", rejected)


def _traffic_light(table: pd.DataFrame, alpha: float) -> Row:
    last = table.iloc[-YEAR:]
    count = int(exceptions(last["return"], last["var"]).sum())
    missing = last["var"].isna().sum()
    found = "1 breach" if count == 1 else f"{count} breaches"
    words = f"{zone(count, len(last), alpha)}: {found} in the last {len(last)} days"
    if missing:
        words += f", counting {missing} missing forecasts"
    return count, float(bdtrc(count - 1, len(last), alpha)), words


def shortfall_verdict(
    table: pd.DataFrame, tails: Floats, alpha: float, seed: int, horizon: int = 1
) -> Row:
    """Acerbi and Székely's test, given returns simulated beyond each day's VaR."""
    scored = _scored(table)
    rng = generator(seed)
    returns, var, es = (scored[name].to_numpy() for name in ("return", "var", "es"))
    if not (es < 0).all():
        return untested("it needs an ES that is a loss on every day")
    tails = tails[scored.index]

    def test(k: Rows) -> Test:
        return coverage.acerbi_szekely(returns[k], var[k], es[k], tails[k], alpha, rng)

    return _long_enough(
        _apart(test, scored, horizon),
        horizon,
        "no sign that the ES understates the losses",
        "breaches are too many or too deep for the ES, risk is understated",
    )


def density_verdicts(transforms: Floats, horizon: int = 1) -> dict[str, Row]:
    """Two tests of the whole forecast law, by its probability transforms, which are NaN at gaps."""
    seen = pd.Series(transforms).dropna()
    values = seen.to_numpy()
    return {
        "uniformity": _long_enough(
            _apart(lambda k: coverage.uniformity(values[k]), seen, horizon, _FEWEST_DAYS),
            horizon,
            "the probability transforms look uniform",
            "the probability transforms are not uniform, the forecast has the wrong shape",
        ),
        "berkowitz": _long_enough(
            _apart(lambda k: coverage.berkowitz(values[k]), seen, horizon, _FEWEST_DAYS),
            horizon,
            "no sign of a wrong mean, a wrong variance or autocorrelation",
            "the forecast has the wrong mean or variance, or misses autocorrelation",
        ),
    }
