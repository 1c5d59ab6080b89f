"""This checkout's figures beside those of an earlier commit, for every family of models.

python benchmarks/figures.py COMMIT

The parameters are fixed, so the two differ only by rounding, quadrature and simulation. A figure
over ten days is simulated under several seeds, whose spread gives its Monte Carlo error.
"""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from release import installed

SEEDS = range(8)
WEIGHTS = {"SP500": -0.3, "JPM": 0.8, "XOM": 0.5}
CORRELATION = [[1, 0.7, 0.5], [0.7, 1, 0.3], [0.5, 0.3, 1]]
GARCH = {"mu": 0.03, "omega": 0.05, "alpha": 0.06, "beta": 0.87}
GJR = GARCH | {"gamma": 0.08}
DYNAMICS = {"a": 0.04, "b": 0.9, "correlation": CORRELATION}
TRANSITION = [[0.98, 0.02], [0.05, 0.95]]


def one_series(pr):
    """Each model of one series, with values for its parameters."""
    log = {"mu": 0.03, "alpha": 0.15, "gamma": -0.08, "beta": 0.95, "nu": 7}
    component = {"omega": 0.02, "rho": 0.99, "phi": 0.03, "alpha": 0.04, "beta": 0.8, "nu": 7}
    lags = {"alpha": [0.03, 0.02], "gamma": [0.05, 0.03], "beta": [0.5, 0.35], "nu": 7}
    regimes = {"mu": [0.05, -0.1], "transition": TRANSITION}
    return [
        (pr.GARCH(errors="normal"), GARCH),
        (pr.GJR(), GJR | {"nu": 7}),
        (pr.GJR(errors="skewt"), GJR | {"nu": 7, "skew": 0.85}),
        (pr.GJR(errors="skewged"), GJR | {"shape": 1.4, "skew": 0.85}),
        (pr.GJR(errors="nig"), GJR | {"shape": 2, "skew": -0.2}),
        (pr.GJR(errors="jsu"), GJR | {"shape": 2, "skew": -0.2}),
        (pr.GJR(2, 2, mean=pr.ARMA(1, 1)), GJR | lags | {"ar": 0.3, "ma": -0.2}),
        (pr.GJR(in_mean=True), GJR | {"nu": 7, "lambda": 0.05}),
        (pr.EGARCH(), log | {"omega": 0.05}),
        (pr.FIEGARCH(), log | {"level": 1, "d": 0.3, "psi": 0.1, "beta": 0.6}),
        (pr.APARCH(), GARCH | {"gamma": 0.4, "delta": 1.3, "nu": 7}),
        (pr.ComponentGARCH(), GJR | component),
        (pr.MarkovSwitching(), regimes | {"sigma": [1.2, 3.5]}),
        (pr.MarkovSwitching(variance="garch"), GARCH | regimes | {"omega": [0.05, 0.5]}),
        (pr.SV(), {"mu": 0.03, "level": 1, "phi": 0.97, "sigma": 0.2}),
    ]


def several_series(pr):
    """Each joint model, with values for its parameters."""
    skewed = {"shape": 1.7, "skew": [-0.4, -0.2, 0.1]}
    regimes = {"a": 0.04, "b": 0.8, "nu": 7, "transition": TRANSITION, "relative_variance": [1, 3]}
    regimes |= {"correlation_0": (np.array(CORRELATION) + np.eye(3)) / 2}
    regimes |= {"correlation_1": CORRELATION}
    margins = GARCH | {"nu": 6}
    return [
        (pr.DCC(pr.GJR(), "normal"), GJR | DYNAMICS),
        (pr.DCC(pr.GJR()), GJR | DYNAMICS | {"nu": 7}),
        (pr.DCC(pr.GJR(), "laplace"), GJR | DYNAMICS),
        (pr.DCC(pr.GJR(), "nig"), GJR | DYNAMICS | skewed),
        (pr.SwitchingDCC(), GARCH | regimes),
        (pr.Copula("gaussian"), margins | {"correlation": CORRELATION}),
        (pr.Copula("t", dynamic=True), margins | DYNAMICS | {"copula_nu": 8}),
        (pr.Copula("clayton"), margins | {"theta": 1.2}),
        (pr.Copula("survival_gumbel"), margins | {"theta": 1.6}),
        (pr.Copula("frank"), margins | {"theta": 4}),
        (pr.Copula("gumbel", dynamic=True), margins | DYNAMICS | {"theta": 1.3}),
    ]


def measures(pr, joint, horizon):
    """The measures to take of a forecast, by name."""
    found = {"VaR": pr.value_at_risk, "ES": pr.expected_shortfall}
    if not joint:
        return found

    def stressed(forecast, scenario):
        return pr.expected_shortfall(forecast.given(scenario), 0.05, {"JPM": 1})

    found["portfolio VaR"] = partial(pr.value_at_risk, weights=WEIGHTS)
    found["component ES"] = partial(pr.component_es, weights=WEIGHTS)
    found["CoVaR below"] = partial(pr.covar, system="SP500", distress="below")
    found["MES"] = partial(pr.mes, system="SP500")
    found["ES given a range"] = partial(stressed, scenario={"SP500": (None, -2.0 * horizon**0.5)})
    if horizon > 1:
        found["LRMES"] = partial(pr.lrmes, system="SP500", threshold=-0.05, units="percent")
        return found
    found["ΔCoVaR"] = partial(pr.delta_covar, system="SP500")
    found["Shapley"] = partial(pr.shapley, system="SP500")
    found["ES given a value"] = partial(stressed, scenario={"SP500": -4.0})
    found["reverse stress"] = partial(pr.reverse_stress, weights=WEIGHTS, loss=8)
    return found


def record(path):
    """Write the figures of whichever posterisk is imported, each as rows of repetitions."""
    import posterisk as pr

    returns = 100 * pr.load_dataset("us_stocks").loc[:"2008-09-12", list(WEIGHTS)].iloc[-400:]
    returns.iloc[[40, 41, 200], 1] = np.nan
    figures = {}
    for model, params in one_series(pr) + several_series(pr):
        fit = pr.fix(model, returns if model.joint else returns["JPM"], params)
        figures[f"densities | {model} | log-likelihood"] = [[float(fit.log_likelihood().sum())]]
        figures[f"densities | {model} | volatility"] = [np.ravel(fit.volatility().value[-3:])]
        forecasts = {
            "one day": [fit.forecast()],
            "ten days": [fit.forecast(10, seed=seed, paths=30_000) for seed in SEEDS],
        }
        for span, repeated in forecasts.items():
            for name, measure in measures(pr, model.joint, repeated[0].horizon).items():
                rows = [np.ravel(measure(forecast).value) for forecast in repeated]
                figures[f"{span} | {model} | {name}"] = rows
    Path(path).write_text(json.dumps({key: np.array(x).tolist() for key, x in figures.items()}))


def compare(then_path, now_path):
    """Print how far the two records lie apart."""
    then = json.loads(Path(then_path).read_text())
    now = json.loads(Path(now_path).read_text())
    rows = []
    for key in then:
        old = np.array(then[key])
        new = np.array(now[key])
        change = np.abs(new.mean(axis=0) - old.mean(axis=0))
        relative = change.max() / np.abs(old.mean(axis=0)).max()
        errors = np.nan
        if len(old) > 1:
            error = np.sqrt((old.var(axis=0, ddof=1) + new.var(axis=0, ddof=1)) / len(old))
            errors = (change / error).max()
        rows.append([*key.split(" | "), old.shape[1], relative, errors])
    table = pd.DataFrame(rows, columns=["kind", "model", "measure", "count", "relative", "errors"])
    for kind, part in table.groupby("kind"):
        moved = part[part["relative"] > 1e-8].sort_values("relative", ascending=False)
        same = part["count"].sum() - moved["count"].sum()
        print(f"{kind}: {same} of {part['count'].sum()} figures agree to 1e-8")
        if len(moved):
            print(moved.drop(columns=["kind", "count"]).to_string(index=False))


def main(commit):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        command = [sys.executable, __file__, "--record"]
        subprocess.run([*command, folder / "then.json"], env=installed(commit, folder), check=True)
        record(folder / "now.json")
        compare(folder / "then.json", folder / "now.json")


if __name__ == "__main__":
    record(sys.argv[2]) if sys.argv[1] == "--record" else main(sys.argv[1])
