"""Compare the intervals of two-stage inference with those of the joint posterior.

DCC-GJR-t on six series, the 1500 days to 2008-09-12. Each figure is for the next day.
"""

import pandas as pd

import posterisk as pr

NAMES = ["SP500", "BAC", "GE", "JPM", "XOM", "MSFT"]


def figures(fit):
    forecast, summary = fit.forecast(), fit.summary()
    weights = dict.fromkeys(NAMES[1:], 0.2)
    rows = {
        "VaR, SP500": pr.value_at_risk(forecast).to_frame().loc["SP500"],
        "VaR, JPM": pr.value_at_risk(forecast).to_frame().loc["JPM"],
        "VaR, five stocks": pr.value_at_risk(forecast, weights=weights).to_frame().iloc[0],
        "VaR, JPM - BAC": pr.value_at_risk(forecast, 0.01, {"JPM": 1, "BAC": -1})
        .to_frame()
        .iloc[0],
        "ΔCoVaR, JPM": pr.delta_covar(forecast, "SP500").to_frame().loc["JPM"],
    }
    for name in ("correlation[SP500, JPM]", "a", "b", "nu"):
        rows[name] = summary.rename(columns={"mean": "value"}).loc[name]
    return pd.DataFrame(rows).T[["value", "lower", "upper"]].astype(float)


def main():
    returns = 100 * pr.load_dataset("us_stocks").loc[:"2008-09-12", NAMES].iloc[-1500:]
    model = pr.DCC(pr.GJR())
    joint, staged = (figures(pr.fit(model, returns, seed=1, stages=k)) for k in (1, 2))
    table = pd.concat({"joint": joint, "two stages": staged}, axis=1)
    table["width", "ratio"] = (staged["upper"] - staged["lower"]) / (
        joint["upper"] - joint["lower"]
    )
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
