"""A specification keeps its posterior from one release to the next.

`densities.json` has the first release's log prior and log-likelihood at three points for each case.
Never write it anew.
"""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import posterisk as pr
from posterisk.models.observations import Inputs

PRIORS = {
    "nu": 2 + pm.Exponential.dist(0.1),
    "beta": pm.Beta.dist(20, 2),
    "omega": pm.Truncated.dist(pm.LogNormal.dist(-2, 1), upper=3),
    "mu": pm.Uniform.dist(-1, 2),
    "alpha": pt.sqrt(pm.InverseGamma.dist(3, 0.01)),
}
CASES = {
    "gjr": pr.GJR(),
    "gjr_lags": pr.GJR(2, 2, "skewt", pr.ARMA(2, 2)),
    "gjr_free": pr.GJR(errors="ged", stationary=False),
    "gjr_priors": pr.GJR(priors=PRIORS),
    "arch": pr.GARCH(3, 0, "laplace", "zero"),
    "aparch": pr.APARCH(errors="gat"),
    "aparch_lags": pr.APARCH(2, 2, "skewged"),
    "egarch": pr.EGARCH(errors="skewt"),
    "egarch_lags": pr.EGARCH(2, 2),
    "fiegarch": pr.FIEGARCH(),
    "fiegarch_lags": pr.FIEGARCH(2, 0, "normal"),
    "markov": pr.MarkovSwitching(3, ar=1),
    "markov_garch": pr.MarkovSwitching(errors="t", variance="garch"),
    "quantile": pr.QuantileRegression(0.1, asymmetric=True),
    "sv": pr.SV("t", leverage=True),
    "sv_dpm": pr.SV("dpm"),
    "ccc": pr.CCC(errors="normal"),
    "dcc": pr.DCC(pr.GJR()),
    "dcc_general": pr.DCC(pr.GJR(), "normal", asymmetric=True, generalized=True),
    "dcc_mixed": pr.DCC([pr.GJR(), pr.APARCH(), pr.GARCH(2, 1)], asymmetric=True),
    "copula_t": pr.Copula("t", pr.GJR(errors="skewt"), dynamic=True),
    "copula_gaussian": pr.Copula("gaussian", [pr.GARCH(), pr.MarkovSwitching(), pr.GARCH()]),
    "copula_gumbel": pr.Copula("gumbel", pr.GARCH(errors="ged")),
    "copula_clayton": pr.Copula("clayton"),
    "copula_frank": pr.Copula("frank", pr.GARCH(errors="normal")),
}


def inputs(name, stocks):
    """300 days with gaps, and a regressor where the case has one."""
    returns = stocks.iloc[-300:, :3].copy()
    returns.iloc[[40, 41], 0] = returns.iloc[[41, 200], 2] = np.nan
    exog = (
        stocks[["XOM"]].shift().iloc[-300:] if name in ("gjr_lags", "markov", "quantile") else None
    )
    return returns if CASES[name].joint else returns.iloc[:, 0], exog


@pytest.mark.parametrize("name", CASES)
def test_prior_and_likelihood_are_those_of_the_first_release(name, stocks):
    from pymc.model.transform.conditioning import remove_value_transforms

    from posterisk.models._pymc.graphs import interpreted

    then = json.loads(Path(__file__).with_name("densities.json").read_text())[name]
    model, (returns, exog) = CASES[name], inputs(name, stocks)
    sample, built = model.checked_sample(Inputs(returns, exog)), model.build(returns, exog=exog)
    built, variables = remove_value_transforms(built), model.variables(sample)
    names = [p.variable for p in variables.parameters]
    terms = [built.logp([built[name] for name in names])]
    if "log_likelihood" in then[0]:
        terms.append(built.logp(built.observed_RVs))
    evaluate = interpreted([built.rvs_to_values[built[name]] for name in names], terms)
    excess = []
    for point in then:
        values = variables.to_pymc({key: np.array(x) for key, x in point["params"].items()})
        prior, *likelihood = evaluate(*(values[name] for name in names))
        excess.append(prior - point["log_prior"])
        if likelihood:
            assert likelihood[0] == pytest.approx(point["log_likelihood"], rel=1e-9)
    assert np.ptp(excess) < 1e-5  # priors omit their constants
