"""The real series on which defaults are chosen and reported, and the forecasts of arch on them."""

from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model

import posterisk as pr

WINDOW, EVERY, DAYS, ALPHA = 1000, 250, 3000, 0.01


def read(folder, name):
    return pd.read_csv(Path(folder) / f"{name}.csv", index_col=0, parse_dates=True)


def series(folder, half):
    """Percent returns by group and name. Every other series of a group is in each half.

    Days without a trade are left out, since arch has no way to take them.
    """
    prices = read(folder, "us_financials_prices").drop(columns="SP500")
    prices = prices[prices.diff().ne(0).any(axis=1)]  # some holidays repeat the day before
    stocks = pr.load_dataset("us_stocks").drop(columns=["SP500", *prices], errors="ignore")
    groups = {
        "industries": read(folder, "ff10_industry_daily"),
        "stocks": 100 * stocks,
        "financial firms": 100 * np.log(prices.where(prices > 0)).diff(),
        "Tehran banks": read(folder, "tse_banks_logret").drop(columns="TEDPIX"),
    }
    return {
        (group, name): table[name].dropna().iloc[-DAYS - WINDOW :]
        for group, table in groups.items()
        for name in table.columns[["choose", "report"].index(half) :: 2]
    }


def windows(returns):
    """Each estimation window, with the days that are forecast from it."""
    for start in range(WINDOW, len(returns), EVERY):
        yield returns.iloc[start - WINDOW : start + EVERY]


def peers(returns):
    """The VaR and ES of arch's GJR-t and skew-t GJR, and of filtered historical simulation.

    The last takes the quantiles of GJR-t's standardised residuals in place of those of the t law.
    """
    tables, levels = {}, ALPHA * (np.arange(2000) + 0.5) / 2000
    for days in windows(returns):
        for errors in ("t", "skewt"):
            model = arch_model(days, o=1, dist=errors, rescale=False)
            result = model.fit(last_obs=WINDOW, disp="off", show_warning=False)
            scale = result.forecast(start=WINDOW - 1).variance.to_numpy()[:-1, 0] ** 0.5
            shape = result.params.to_numpy()[5:]
            var, es = (model.distribution.ppf(p, shape) for p in (ALPHA, levels))
            tails = {f"arch GJR-{errors}": (var, es.mean())}
            if errors == "t":
                z = result.std_resid.dropna()
                tails["filtered historical"] = z.quantile(ALPHA), z[z <= z.quantile(ALPHA)].mean()
            for method, tail in tails.items():
                figures = result.params["mu"] + np.outer(scale, tail)
                part = pd.DataFrame(figures, days.index[WINDOW:], ["var", "es"])
                tables.setdefault(method, []).append(part)
    return {method: pd.concat(parts) for method, parts in tables.items()}
