"""Run the tests, and say in words what each finds."""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from ..data.errors import InputError
from ..data.validation import check_count
from . import coverage
from .capital import YEAR, exceptions, zone
from .coverage import Floats, Test

Row = tuple[float, float, str]

LEVEL = 0.05
_FEWEST_DAYS, _FEWEST_BREACHES = 20, 5  # for a regression, and for a bootstrap
_OTHER_UNITS = 25  # a VaR so many times larger or smaller than the returns suggests them


def _row(test: Test, passed: str, rejected: str) -> Row:
    words = f"rejected: {rejected}" if test.pvalue < LEVEL else f"not rejected: {passed}"
    return test.statistic, test.pvalue, words


def _untested(reason: str) -> Row:
    return 0.0, 1.0, f"not tested: {reason}"


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(check_count("seed", seed, 0))


def var_verdicts(table: pd.DataFrame, alpha: float, seed: int) -> dict[str, Row]:
    """The tests of a table with `return` and `var`, and perhaps `es` and `volatility`."""
    scored = table.dropna(subset=["return", "var"])
    if scored.empty:
        raise InputError("No day has both a return and a VaR, so there is nothing to test.")
    returns, var = scored["return"].to_numpy(), scored["var"].to_numpy()
    hits = returns < var
    rows = {
        "kupiec": _kupiec(returns, var, alpha, table["return"].count() - len(scored)),
        "independence": _independence(hits),
        "conditional_coverage": _row(
            coverage.conditional_coverage(hits, alpha),
            "the number and the spacing of the breaches fit",
            "the number or the spacing of the breaches is wrong",
        ),
        "dynamic_quantile": _untested(f"it needs {_FEWEST_DAYS} days"),
    }
    if len(hits) >= _FEWEST_DAYS:
        rows["dynamic_quantile"] = _row(
            coverage.dynamic_quantile(returns, var, alpha),
            "the past does not predict the breaches",
            "the breaches can be predicted, or their number is wrong",
        )
    if "es" in table:
        rows["mcneil_frey"] = _mcneil_frey(scored[hits], _generator(seed))
    return rows | {"traffic_light": _traffic_light(table.dropna(subset="return"), alpha)}


def _kupiec(returns: Floats, var: Floats, alpha: float, missing: int) -> Row:
    hits = returns < var
    count, expected = int(hits.sum()), alpha * len(hits)
    facts = f"{count} in {len(hits)} days, {expected:.1f} expected"
    if missing:
        facts += f"; {missing} days without a forecast are left out"
    finding = "many breaches, risk is under" if count > expected else "few breaches, risk is over"
    size, typical = np.abs(var).mean(), 2 * np.abs(returns).mean()
    if max(size, typical) > _OTHER_UNITS * min(size, typical):
        facts += "; is the VaR in the units of the returns?"
    test = coverage.kupiec(hits, alpha)
    return _row(test, f"the number of breaches fits ({facts})", f"too {finding}stated ({facts})")


def _independence(hits: coverage.Flags) -> Row:
    if hits[:-1].all() or not hits[:-1].any():
        return _untested("it needs days after a breach, and days after none")
    after, otherwise = hits[1:][hits[:-1]].mean(), hits[1:][~hits[:-1]].mean()
    finding = "breaches come in clusters" if after > otherwise else "breaches are spaced too evenly"
    return _row(coverage.independence(hits), "no sign that breaches cluster", finding)


def _mcneil_frey(breaches: pd.DataFrame, rng: np.random.Generator) -> Row:
    scale = breaches.get("volatility", breaches["es"].abs())
    residuals = ((breaches["return"] - breaches["es"]) / scale.where(scale > 0)).dropna()
    if len(residuals) < _FEWEST_BREACHES:
        return _untested(f"it needs {_FEWEST_BREACHES} breaches, and there are {len(residuals)}")
    return _row(
        coverage.mcneil_frey(residuals.to_numpy(), rng),
        "no sign that breaches go deeper than the ES",
        "breaches go deeper than the ES, risk is understated",
    )


def _traffic_light(table: pd.DataFrame, alpha: float) -> Row:
    last = table.iloc[-YEAR:]
    count, missing = int(exceptions(last["return"], last["var"]).sum()), last["var"].isna().sum()
    words = f"{zone(count, len(last), alpha)}: {count} breaches in the last {len(last)} days"
    if missing:
        words += f", counting {missing} missing forecasts"
    return count, float(bdtrc(count - 1, len(last), alpha)), words


def shortfall_verdict(scored: pd.DataFrame, tails: Floats, alpha: float, seed: int) -> Row:
    """Acerbi and Székely's test, given returns simulated beyond each day's VaR."""
    returns, var, es = (scored[name].to_numpy() for name in ("return", "var", "es"))
    if not (es < 0).all():
        return _untested("it needs an ES that is a loss on every day")
    return _row(
        coverage.acerbi_szekely(returns, var, es, tails, alpha, _generator(seed)),
        "no sign that the ES understates the losses",
        "breaches are too many or too deep for the ES, risk is understated",
    )


def density_verdicts(transforms: Floats) -> dict[str, Row]:
    """Two tests of the whole forecast law, by its probability transforms."""
    if len(transforms) < _FEWEST_DAYS:
        return dict.fromkeys(
            ["uniformity", "berkowitz"], _untested(f"it needs {_FEWEST_DAYS} days")
        )
    return {
        "uniformity": _row(
            coverage.uniformity(transforms),
            "the probability transforms look uniform",
            "the probability transforms are not uniform, the law has the wrong shape",
        ),
        "berkowitz": _row(
            coverage.berkowitz(transforms),
            "no sign of a wrong mean, a wrong variance or autocorrelation",
            "the law has the wrong mean or variance, or misses autocorrelation",
        ),
    }
