"""The 1% VaR and ES out of sample with a realised measure, beside arch and the plain regressor.

python benchmarks/realized.py DATA RESULTS [--half choose] [--every 250] [--draws 1000]
python benchmarks/realized.py DATA RESULTS --spoiled [--series 6] [--days 1000]

DATA holds dow30, us37 and indices6. Each series' forecasts are kept in RESULTS, so a run can be
stopped and taken up again; --summary reports on those that are there. --spoiled damages the bars
of some stocks in several ways. All the days of a window are forecast at once, which is faster
than `backtest`, and the last of each window is checked against `value_at_risk`.
"""

import argparse
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from real_returns import ALPHA, DAYS, EVERY, WINDOW

import posterisk as pr
from posterisk.backtesting.losses import fz0
from posterisk.backtesting.superiority import diebold_mariano
from posterisk.inference.fitting import checked_settings, fit_sample
from posterisk.models.errors.laws import Errors
from posterisk.models.measured_default import measured_members
from posterisk.models.observations import Inputs

DEFAULT = pr.Ensemble(measured_members())  # what Ensemble() is, given a measure
REGRESSOR = pr.GJR(errors="skewt")
PEER = "arch GJR-skewt"
HORIZON = 10
KEPT_DRAWS = 20  # of each member
SIMULATED_DRAWS = 4  # of each member, over the horizon
PATHS = 12_000  # for each forecast over the horizon
FIELDS = ("open", "high", "low", "close")


def read(folder, name):
    return pd.read_csv(Path(folder) / f"{name}.csv.gz", index_col=0, parse_dates=True)


def days_of(returns, measure, days):
    table = pd.DataFrame({"return": returns, "measure": measure}).dropna(subset="return")
    return table.iloc[-days - WINDOW :]


def from_bars(bars, days):
    with pr.trust("prices"):
        return days_of(100 * np.log(bars["close"]).diff(), pr.realized_variance(bars), days)


def halves(folder, half):
    """The bars, and the stocks of a half: every other ticker, so that none is in both."""
    bars = pd.concat({field: read(folder, f"us37_{field}") for field in FIELDS}, axis=1)
    tickers = sorted({*bars["close"], *read(folder, "dow30_logret")})
    return bars.swaplevel(axis=1), tickers[["choose", "report"].index(half) :: 2]


def real_series(folder, half, days):
    """Returns and measures by group and name. The groups take turns."""
    bars, stocks = halves(folder, half)
    groups = [[(("us37", name), from_bars(bars[name], days)) for name in stocks if name in bars]]
    for group in ("dow30", "indices6"):
        returns = read(folder, f"{group}_logret")
        measures = read(folder, f"{group}_rv5")
        names = stocks if group == "dow30" else returns.columns[int(half == "report") :: 2]
        names = [name for name in names if name in returns]
        groups.append([((group, n), days_of(returns[n], measures[n], days)) for n in names])
    in_turn = [each for row in zip_longest(*groups) for each in row if each]
    return {key: table for key, table in in_turn if len(table) >= WINDOW + min(days, WINDOW)}


def spoil(bars, fault, rng):
    """Damage a stock's bars as vendors and thin trading do."""
    bars = bars.copy()
    spells = np.arange(len(bars)) % 400 < 60
    if fault == "wrong highs":
        bars.loc[rng.random(len(bars)) < 0.01, "high"] *= 1.5
    elif fault == "stale highs and lows":
        bars[["high", "low"]] = bars[["high", "low"]].mask(np.c_[spells, spells]).ffill()
    elif fault == "no wicks":
        bars.loc[spells, "high"] = bars[["open", "close"]].max(axis=1)
        bars.loc[spells, "low"] = bars[["open", "close"]].min(axis=1)
    elif fault == "narrow spells":
        narrow = (bars / 4).add(0.75 * bars["close"], axis=0)
        bars.loc[spells] = narrow.loc[spells]
    elif fault == "four trades a day":
        moments = 40
        volatility = np.log(bars["close"]).diff().pow(2).ewm(alpha=0.06).mean().bfill() ** 0.5
        steps = rng.normal(size=(len(bars), moments)) * volatility.to_numpy()[:, None]
        prices = 20 * np.exp(np.cumsum(steps / np.sqrt(moments)).reshape(steps.shape))
        trades = pd.DataFrame(prices, bars.index).where(rng.random(prices.shape) < 4 / moments)
        close = trades.ffill(axis=1).iloc[:, -1].ffill()
        own = [trades.bfill(axis=1)[0], trades.max(axis=1), trades.min(axis=1), close]
        bars = pd.concat([each.fillna(close) for each in own], axis=1, keys=FIELDS)
    return bars


def spoiled_series(folder, half, days, count):
    bars, stocks = halves(folder, half)
    faults = ["sound", "wrong highs", "stale highs and lows", "no wicks", "narrow spells"]
    series = {}
    for k, name in enumerate([name for name in stocks if name in bars][:count]):
        for fault in [*faults, "four trades a day"]:
            damaged = spoil(bars[name].dropna(), fault, np.random.default_rng(k))
            series[fault, name] = from_bars(damaged, days)
    return series


def refit(model, inputs, draws, seed):
    """Fit the first days as a backtest does, and let the fit see the rest."""
    sample = model.checked_sample(replace(inputs, rules=replace(inputs.rules, zeros="keep")))
    settings = checked_settings(seed, draws, draws and min(draws, 400), chains=2, cores=1)
    fit = fit_sample(model, sample.head(WINDOW), replace(settings, quick=True))
    return replace(fit, sample=sample.fitted_to(WINDOW))


def one_day(parts, sample):
    """The VaR and ES of each day after the window, under the mixture of some models' draws."""
    laws = []
    for model, draws in parts:
        location, scale = (x[:, :-1].T for x in model.moments(draws, sample, WINDOW))
        laws.append((location, scale, Errors(model.errors, draws)))

    def mean(figure, var):
        each = [figure(m, s, errors, (var[:, None] - m) / s) for m, s, errors in laws]
        return np.hstack(each).mean(axis=1)

    var = np.hstack([m + s * errors.quantile(ALPHA) for m, s, errors in laws]).mean(axis=1)
    for _ in range(50):  # Newton's method on the log of the probability
        chance = mean(lambda m, s, errors, z: errors.cdf(z), var)
        density = mean(lambda m, s, errors, z: np.exp(errors.logpdf(z)) / s, var)
        var = var - np.log(chance / ALPHA) * chance / density
        if np.allclose(chance, ALPHA, rtol=1e-2, atol=0):
            break
    below = mean(lambda m, s, errors, z: m * errors.cdf(z) + s * errors.partial_mean(z), var)
    return np.column_stack([var, below / ALPHA])


def tail_of(sums):
    worst = np.sort(sums)[: round(ALPHA * len(sums))]
    return worst[-1], worst.mean()


def ten_days(parts, sample, rng):
    """The VaR and ES of every tenth day's sum over the horizon."""
    paths = PATHS // (SIMULATED_DRAWS * len(parts))
    drivers = []
    for model, draws in parts:
        some = {name: x[:: KEPT_DRAWS // SIMULATED_DRAWS] for name, x in draws.items()}
        for k, each in enumerate(model.at_each_draw(some, sample, dated=True)):
            drivers.append((each, Errors(model.errors, some).take(k).sample(rng, (paths, HORIZON))))
    return [
        tail_of(np.concatenate([each.simulate(sample, day, z).sum(axis=1) for each, z in drivers]))
        for day in range(WINDOW, sample.days, HORIZON)
    ]


def ours(table, args, seed):
    """By method and horizon, the forecasts from one window."""
    returns = table["return"]
    fit = refit(DEFAULT, Inputs(returns, realized=table["measure"]), args.draws, seed)
    count = KEPT_DRAWS * len(DEFAULT.members)
    parts = DEFAULT.split(fit.draws(count))[1]
    found = {("Ensemble()", 1): one_day(parts, fit.sample)}
    reported = pr.value_at_risk(fit.forecast(at=returns.index[-1], draws=count), ALPHA)
    np.testing.assert_allclose(found["Ensemble()", 1][-1, 0], reported.value, rtol=1e-3)
    for name, part in zip(DEFAULT.members, parts, strict=True):
        found[name, 1] = one_day([part], fit.sample)
    if not args.spoiled:
        found["Ensemble()", HORIZON] = ten_days(parts, fit.sample, np.random.default_rng(seed))
        yesterday = table["measure"].shift().ffill().fillna(table["measure"].iloc[:WINDOW].mean())
        fit = refit(REGRESSOR, Inputs(returns, variance_exog=yesterday), args.draws, seed)
        found["regressor", 1] = one_day([(REGRESSOR, fit.draws(KEPT_DRAWS))], fit.sample)
    return found


def peer(table, args, seed):
    """The forecasts of arch's estimates. Over the horizon they drive a GJR recursion."""
    model = arch_model(table["return"], o=1, dist="skewt", rescale=False)
    result = model.fit(last_obs=WINDOW, disp="off", show_warning=False)
    mu, omega, alpha, gamma, beta, *shape = result.params
    variances = result.forecast(start=WINDOW - 1).variance.to_numpy()[:-1, 0]
    levels = model.distribution.ppf(ALPHA * (np.arange(2000) + 0.5) / 2000, shape)
    tail = [model.distribution.ppf(ALPHA, shape), levels.mean()]
    errors = model.distribution.ppf(np.random.default_rng(seed).random(HORIZON * PATHS), shape)
    variance = variances[::HORIZON, None]
    sums = 0
    for z in errors.reshape(HORIZON, PATHS):
        shock = np.sqrt(variance) * z
        sums = sums + mu + shock
        variance = omega + (alpha + gamma * (z < 0)) * shock**2 + beta * variance
    return {(PEER, 1): mu + np.outer(variances**0.5, tail), (PEER, HORIZON): [*map(tail_of, sums)]}


def scored(table, args):
    """Each forecast's loss and breach. The peer is refitted every 250 days, however sparse ours."""
    parts = []
    methods = [(ours, args.every)] if args.spoiled else [(ours, args.every), (peer, EVERY)]
    for method, every in methods:
        for start in range(WINDOW, len(table), every):
            days = table.iloc[start - WINDOW : start + every]
            for (name, horizon), figures in method(days, args, start).items():
                sums = table["return"].rolling(horizon).sum().shift(1 - horizon)
                r = sums.iloc[start : start + every : horizon]
                var, es = np.transpose(figures)
                rows = {"FZ0": fz0(r.to_numpy(), var, es, ALPHA), "breach": r < var}
                parts.append(pd.DataFrame(rows).assign(method=name, horizon=horizon)[r.notna()])
    return pd.concat(parts).rename_axis("date")


def summary(days, baseline):
    """Each method against the baseline. Series move together, so the test sums them by date."""
    losses = days.pivot(index=["series", "date"], columns="method", values="FZ0")
    gains = losses.sub(losses[baseline], axis=0)
    by_series = gains.groupby("series").mean()
    by_date = losses.groupby("date").sum()
    if days["horizon"].iloc[0] > 1:  # the sums of two series overlap, but begin on other dates
        by_date = by_date.groupby(pd.to_datetime(by_date.index).to_period("M")).sum()
    table = pd.DataFrame({"FZ0": gains.mean(), "better": (by_series < 0).sum()})
    table["breaches"] = days.groupby("method")["breach"].mean()
    for against in {baseline, "regressor"} & set(losses):
        tests = by_date.apply(lambda x, y=by_date[against]: diebold_mariano(*np.array([x, y]))[0])
        table[f"t against {against}"] = tests
    return f"{len(by_series)} series, {len(losses)} forecasts\n{table.round(4).to_string()}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("results", type=Path)
    parser.add_argument("--half", choices=["choose", "report"], default="report")
    parser.add_argument("--every", type=int, default=EVERY, help="days between our refits")
    parser.add_argument("--draws", type=int, help="of each of two chains, in place of the default")
    parser.add_argument("--days", type=int, default=DAYS, help="to forecast, of each series")
    parser.add_argument("--spoiled", action="store_true")
    parser.add_argument("--series", type=int, help="how many stocks to spoil; by default all")
    parser.add_argument("--summary", action="store_true")
    args = parser.parse_args()
    if args.spoiled:
        series = spoiled_series(args.data, args.half, args.days, args.series)
    else:
        series = real_series(args.data, args.half, args.days)
    args.results.mkdir(exist_ok=True)
    parts = []
    for (group, name), table in series.items():
        file = args.results / f"{group}-{name}.csv"
        if not (file.exists() or args.summary):
            with pr.trust("prices"):
                scored(table, args).to_csv(file)
        if file.exists():
            parts.append(pd.read_csv(file).assign(group=group, series=name))
    for (group, horizon), days in pd.concat(parts).groupby(["group", "horizon"], sort=False):
        print(f"\n{group}, {horizon} day(s):", summary(days, "GJR-skewt" if args.spoiled else PEER))


if __name__ == "__main__":
    main()
