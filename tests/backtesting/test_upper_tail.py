import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr

RUN = {"window": 200, "refit_every": 60, "alpha": [0.01, 0.1], "seed": 1, "executor": 1}


def test_it_forecasts_the_value_at_reward(given, sp500):
    returns = sp500.iloc[:230]
    lower, upper = (pr.backtest(pr.GARCH(), returns, **RUN, tail=x) for x in ("lower", "upper"))
    forecast = pr.fix(pr.GARCH(), returns.iloc[:200], given).update(returns[200:-1]).forecast()
    var = pr.value_at_risk(forecast, 0.01, tail="upper").value
    es = [pr.expected_shortfall(forecast, a, tail="upper").value for a in (0.01, 0.025)]
    assert upper.table().iloc[-1].tolist() == pytest.approx(
        [returns.iloc[-1], var, es[0], var, var]
    )
    assert upper.scores["es_975"].iloc[-1] == pytest.approx(es[1])
    pd.testing.assert_frame_equal(upper.scores.iloc[:, :3], lower.scores.iloc[:, :3])
    assert "1% upper-tail VaR" in repr(upper)


def test_a_joint_model_takes_it_from_the_portfolio(given, stocks):
    returns, weights = stocks[["BAC", "GE"]].iloc[:203], {"BAC": 2, "GE": -0.5}
    result = pr.backtest(pr.DCC(), returns, **RUN, weights=weights, tail="upper")
    params = given | {"a": 0.05, "b": 0.9, "correlation": 0.5 + 0.5 * np.eye(2)}
    forecast = pr.fix(pr.DCC(), returns.iloc[:200], params).forecast()
    var = pr.value_at_risk(forecast, 0.01, weights, "upper").value
    assert result.table()["var"].iloc[0] == pytest.approx(var)


def test_the_baselines_give_the_textbook_upper_quantiles(sp500):
    returns, options = sp500.iloc[:260], RUN | {"tail": "upper"}
    rolling = returns.shift().rolling(200)
    expected = {
        pr.HistoricalSimulation(): rolling.apply(lambda x: np.sort(x)[-21:-19].mean(), raw=True),
        pr.VarianceCovariance(): rolling.mean() + stats.norm.ppf(0.9) * rolling.std(),
    }
    for model, var in expected.items():
        result = pr.backtest(model, returns, **options)
        assert result.table(0.1)["var"].to_numpy() == pytest.approx(var[200:].to_numpy())
        assert list(result.breaches(0.1).index) == list(returns.index[returns > var])


def test_tests_ranking_and_capital_are_those_of_a_short_position(sp500):
    returns, models = sp500.iloc[:320], {"e": pr.EWMA(), "h": pr.HistoricalSimulation()}
    upper = {k: pr.backtest(m, returns, **RUN, tail="upper") for k, m in models.items()}
    short = {k: pr.backtest(m, -returns, **RUN) for k, m in models.items()}
    assert len(upper["e"].breaches(0.1)) >= 5
    pd.testing.assert_frame_equal(upper["e"].tests(0.1), short["e"].tests(0.1))
    pd.testing.assert_frame_equal(upper["e"].capital(), short["e"].capital())
    es = pd.Series({returns.index[200]: 9.0})
    pd.testing.assert_frame_equal(upper["e"].capital("frtb", es), short["e"].capital("frtb", -es))
    ranking = pr.rank(upper, 0.1)
    pd.testing.assert_frame_equal(ranking, pr.rank(short, 0.1))
    tables = {name: each.table(0.1) for name, each in upper.items()}
    pd.testing.assert_series_equal(pr.rank(tables, 0.1)["fz0"], ranking["fz0"])
    with pytest.raises(pr.InputError, match="'e' has tail='upper' and 'h' has tail='lower'"):
        pr.rank({"e": upper["e"], "h": short["h"]})
    with pytest.raises(pr.InputError, match="has tail='upper'"):
        pr.evaluate(upper["e"], tail="lower")


def test_anyone_s_upper_tail_is_evaluated():
    returns = np.where(np.arange(1000) % 50 == 0, 3.0, -0.5)
    row = pr.evaluate(returns, 2.0, 0.01, tail="upper").loc["kupiec"]
    assert row["statistic"] == pytest.approx(2 * (20 * np.log(2) + 980 * np.log(98 / 99)))
    for options, message in [
        ({"var": -2.0, "tail": "upper"}, "mostly negative"),
        ({"var": 2.0}, 'tail="upper" if'),
        ({"var": 2.0, "es": 1.5, "tail": "upper"}, "es is below var"),
        ({"var": 2.0, "tail": "right"}, "Unknown tail"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            pr.evaluate(returns, **options)


@pytest.mark.slow
def test_a_quantile_regression_is_fitted_to_the_upper_quantile():
    returns = pd.Series(np.random.default_rng(0).exponential(size=1005) - 1)
    result = pr.backtest(pr.QuantileRegression(0.1), returns, tail="upper", seed=1)
    row = result.table().iloc[0]
    assert row["lower"] < np.quantile(returns[:1000], 0.9) < row["upper"]
    assert row["lower"] < row["var"] < row["upper"] < row["lower"] + 0.6
