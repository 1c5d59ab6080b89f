import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import posterisk as pr
from posterisk.inference.figures.estimate import Provenance

PARAMS = {"mu": 0.05, "omega": 0.03, "alpha": 0.03, "gamma": 0.2, "beta": 0.85, "nu": 6}
LONG = [f"{k} International $\\nonsense$ Holdings and Trust Corporation" for k in range(19)]


@pytest.fixture
def ax():
    """An Axes that must draw without a warning, and keep its text within the figure."""
    figure = Figure((7.5, 7.5), layout="constrained")
    yield figure.add_subplot()
    figure.draw_without_rendering()
    assert figure.get_tightbbox().width <= 7.5


def texts(items):
    return [item.get_text() for item in items]


def estimate_of(centres, labels, **options):
    draws = np.random.default_rng(0).normal(centres, 0.1, (400, *np.shape(centres)))
    return pr.Estimate.from_draws("Risk", draws, Provenance(**options), labels)


def test_one_figure_shows_its_value_its_interval_and_its_failure(ax):
    estimate = estimate_of(-2.0, None, problems=("too few draws",))
    assert estimate.plot(ax, prob=0.8) is ax
    span = ax.patches[-1]
    assert (span.get_x(), span.get_x() + span.get_width()) == pytest.approx(estimate.interval(0.8))
    assert ax.lines[0].get_xdata()[0] == estimate.value
    assert "NOT CONVERGED" in ax.get_title("left")


def test_a_plot_makes_its_own_axes_and_takes_a_figure_without_spread(sp500):
    import matplotlib.pyplot as plt

    made = pr.value_at_risk(pr.fix(pr.GJR(), sp500, PARAMS).forecast()).plot()
    plt.close(made.figure)
    assert isinstance(made, Axes)
    assert len(made.get_legend().get_texts()) == 1


def test_intervals_go_riskiest_first_and_name_who_has_no_figure(ax):
    estimate = estimate_of([-1, np.nan, -3], {"series": ["a", "gone", "c"]})
    estimate.plot(ax)
    assert texts(ax.get_yticklabels()) == ["c", "a", "gone"]
    assert texts(ax.texts) == ["no figure"]
    ends = ax.collections[0].get_segments()[0][:, 0]
    assert ends == pytest.approx([end["c"] for end in estimate.interval()])


@pytest.mark.parametrize("plot", [pr.Estimate.plot, pr.plot_ranks])
def test_twenty_long_names_stay_apart_and_are_no_mathematics(plot, ax):
    plot(estimate_of(-np.arange(20.0), {"series": [*LONG, "_last"]}), ax)
    labels = texts(ax.get_yticklabels())
    assert (labels[0], len(set(labels))) == ("_last", 20)


def test_ranks_are_drawn_as_they_are(ax):
    estimate = estimate_of([-1, -1.1, -3], {"series": list("abc")})
    shares = pr.plot_ranks(estimate, ax).collections[0].get_array()
    np.testing.assert_array_equal(shares, estimate.ranks().loc[list("cba")])


def test_of_many_paths_the_most_extreme_are_named(ax):
    dates = pd.date_range("2020-01-01", periods=30, tz="Asia/Tehran")
    paths = estimate_of(np.tile(np.arange(20.0), (30, 1)), {"date": dates, "series": [*LONG, "_x"]})
    labels = texts(paths.plot(ax).get_legend().get_texts())
    assert (labels[0], labels[-1], len(ax.lines)) == ("_x", "15 others", 20)
    ax.clear()
    np.testing.assert_array_equal(paths.plot(ax, series="_x").lines[0].get_ydata(), paths.value._x)
    with pytest.raises(pr.InputError, match="'y'"):
        paths.plot(ax, series="y")


def test_regimes_stack_to_one(ax):
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], (10, 40))
    labels = {"date": range(40), "regime": range(3)}
    pr.Estimate.from_draws("Regime", shares, Provenance(), labels).plot(ax)
    assert ax.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(1)
    assert texts(ax.get_legend().get_texts())[0] == "regime 0, calmest"


def test_the_network_draws_only_edges_that_are_clear(ax):
    covariance = pd.DataFrame(np.eye(20), *[[*LONG, "last"]] * 2)
    covariance.iloc[0, 1] = covariance.iloc[1, 0] = 0.6
    covariance.iloc[2, 3] = covariance.iloc[3, 2] = -0.6
    pr.covar_network(pr.Forecast.elliptical(covariance)).plot(ax)
    assert (len(ax.patches), len(ax.texts)) == (2, 20)


def test_the_forecast_density_is_that_of_the_law(ax):
    forecast = pr.Forecast.elliptical(pd.DataFrame(np.diag([1.0, 4.0]), list("ab"), list("ab")))
    with pytest.raises(pr.InputError, match="series='a'"):
        forecast.plot(ax)
    x, density = forecast.plot(ax, series="b").lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(x, 0, 2), rtol=1e-3)


def test_the_fan_opens_from_zero_to_the_var(sp500, ax):
    forecast = pr.fix(pr.GJR(), sp500, PARAMS).forecast(5, paths=50_000)
    outer = forecast.plot(ax).collections[0].get_paths()[0].vertices
    assert not outer[outer[:, 0] == 0, 1].any()
    assert outer[:, 1].min() == pytest.approx(pr.value_at_risk(forecast).value, rel=0.05)


def test_a_backtest_marks_its_breaches(sp500, ax):
    result = pr.backtest(pr.EWMA(), sp500.iloc[-400:], 200, alpha=[0.01, 0.05])
    marked = result.plot(ax, 0.05).collections[-1].get_offsets()[:, 1]
    np.testing.assert_array_equal(marked, result.breaches(0.05)["return"])


def test_a_backtest_draws_its_var_and_its_es(sp500, ax):
    result = pr.backtest(pr.EWMA(), sp500.iloc[-400:], 200)
    drawn = np.column_stack([line.get_ydata() for line in result.plot(ax).lines])
    np.testing.assert_array_equal(drawn, result.table()[["var", "es"]])
    assert "1% ES" in texts(ax.get_legend().get_texts())


def test_a_series_that_is_not_held_is_no_component(ax):
    forecast = pr.Forecast.elliptical(pd.DataFrame(np.eye(3) + 1, list("abc"), list("abc")))
    pr.component_es(forecast, weights={"a": 1, "b": 0, "c": -0.3}).plot(ax)
    assert sorted(texts(ax.get_yticklabels())) == ["a", "c"]


def test_a_backtest_names_its_tail_and_its_horizon(sp500, ax):
    result = pr.backtest(pr.EWMA(), sp500.iloc[-400:], 200, alpha=0.1, tail="upper", horizon=5)
    marked, table = result.plot(ax).collections[-1].get_offsets()[:, 1], result.table()
    np.testing.assert_array_equal(marked, table["return"][table["return"] > table["var"]])
    assert "10% 5-day upper-tail VaR" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_autocorrelations_are_pandas_own(sp500, ax):
    lines = pr.plot_autocorrelation(sp500, ax, lags=5).lines
    for line, series in zip(lines, (sp500, sp500.abs()), strict=True):
        assert line.get_ydata() == pytest.approx(
            [series.autocorr(k) for k in range(1, 6)], abs=0.01
        )


def test_normal_returns_with_gaps_lie_on_the_qq_line_and_under_the_density(ax):
    returns = np.random.default_rng(0).permutation(stats.norm(1, 2).ppf(np.arange(0.5, 900) / 900))
    returns = np.insert(returns, 9, np.nan)
    np.testing.assert_allclose(*pr.plot_qq(returns, ax).lines[1].get_data(), atol=0.01)
    ax.clear()
    heights, edges, _ = pr.plot_density(returns, ax).patches[0].get_data()
    np.testing.assert_allclose(
        heights, stats.norm(1, 2).pdf((edges[1:] + edges[:-1]) / 2), atol=0.01
    )


@pytest.mark.parametrize("of", ["returns", "draws"])
def test_a_far_tail_does_not_squeeze_a_histogram(of, ax):
    values = np.random.default_rng(0).normal(size=1000)
    values[:3] = [-40, -68, 30]
    if of == "returns":
        pr.plot_density(values, ax)
    else:
        pr.Estimate.from_draws("Risk", values, Provenance(), None).plot(ax)
    left, right = ax.get_xlim()
    assert -5 < left < values[3:].min() < values[3:].max() < right < 5
    assert ax.get_xlabel().endswith("3 of 1000 not shown, as far out as -68")
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(0.997)


def test_a_histogram_of_mostly_zeros_keeps_its_other_returns(ax):
    returns = np.zeros(1000)
    returns[::20] = np.linspace(-2, 3, 50)
    edges = pr.plot_density(returns, ax).patches[0].get_data().edges
    assert (edges[0], edges[-1], ax.get_xlabel()) == (-2, 3, "return")


def test_a_data_plot_takes_one_series(stocks):
    with pytest.raises(pr.InputError, match=r"returns\['SP500'\]"):
        pr.plot_qq(stocks)
