"""Regime probabilities and expected durations of a model with regimes."""

from typing import Literal

from ...data.errors import InputError
from ...data.validation import check_choice
from ...models.markov.chain import RegimeModel, durations, transitions
from ..figures.estimate import Estimate
from ..result import Fit


def _switching_model(fit: Fit) -> RegimeModel:
    if not isinstance(fit, Fit):
        raise InputError(
            f"Pass a fit of MarkovSwitching() or SwitchingDCC(), not {type(fit).__name__}."
        )
    if not isinstance(fit.model, RegimeModel):
        raise InputError(
            f"{fit.model} has no regimes. Fit MarkovSwitching() to one series, or SwitchingDCC() "
            "to several."
        )
    return fit.model


def regime_probabilities(
    fit: Fit, kind: Literal["filtered", "smoothed", "predicted"] = "filtered"
) -> Estimate:
    """The probability of each regime on each date.

    Parameters
    ----------
    fit
        A fit of `MarkovSwitching` or `SwitchingDCC`.
    kind
        Which returns are known: "filtered", those up to and including the date; "smoothed", all;
        "predicted", those before it. The parameters are always those of the fitted sample.

    Returns
    -------
    Estimate
        By date and regime. Its value is the posterior mean, so each row sums to 1.

    Examples
    --------
    >>> params = {"mu": 0, "sigma": [0.007, 0.02], "transition": [[0.99, 0.01], [0.04, 0.96]]}
    >>> fit = pr.fix(pr.MarkovSwitching(), pr.load_dataset("markets")["SP500"], params)
    >>> pr.regime_probabilities(fit).value.loc["2018-12-31"].round(2).to_dict()
    {0: 0.34, 1: 0.66}
    """
    model = _switching_model(fit)
    check_choice("kind", kind, ("filtered", "smoothed", "predicted"))
    count = transitions(fit.draws()).shape[1]
    shares = model.probabilities(fit.draws_along_sample(count), fit.sample, kind)
    labels = {"date": fit.sample.returns.index, "regime": range(count)}
    name = f"{kind.capitalize()} regime probability"
    return Estimate.from_draws(name, shares, fit.provenance(), labels)


def expected_durations(fit: Fit) -> Estimate:
    """The expected length of a stay in each regime, ``1 / (1 - transition[k, k])``.

    `fit` is a fit of `MarkovSwitching` or `SwitchingDCC`. The value is the posterior mean by
    regime, in periods.

    Examples
    --------
    >>> params = {"mu": 0, "sigma": [0.007, 0.02], "transition": [[0.99, 0.01], [0.04, 0.96]]}
    >>> fit = pr.fix(pr.MarkovSwitching(), pr.load_dataset("markets")["SP500"], params)
    >>> pr.expected_durations(fit).value.round(1).to_dict()
    {0: 100.0, 1: 25.0}
    """
    _switching_model(fit)
    periods = durations(transitions(fit.draws()))
    labels = {"regime": range(periods.shape[1])}
    return Estimate.from_draws("Expected duration", periods, fit.provenance(), labels)
