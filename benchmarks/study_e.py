"""Compare SV with mixture errors and with normal ones, as Sajjadi and Abtahi (2017) do.

Their protocol has a window of 100 days and 1593 days forecast, and their mixture has kappa = 0.01.
They used the bank index; the data here are the last 1693 days of the file's column TEDPIX, the
whole Tehran market.

Run: python benchmarks/study_e.py FILE [--refit-every 50] [--draws N] [--seed N]
"""

import pymc as pm
from study_backtests import backtests_of, parser_of, read, show_ranking

import posterisk as pr

# The mixture has these priors by default. The normal model gets them too, so that only the errors
# tell the two apart.
PRIORS = {
    "phi": pm.Normal.dist(0, 10**0.5),
    "sigma": pm.InverseGamma.dist(2.5, 0.025) ** 0.5,
}
MODELS = {
    "SV-normal": pr.SV("normal", mean="zero", priors=PRIORS),
    "SV-DPM": pr.SV("dpm", kappa=0.01, truncation=160),
}

if __name__ == "__main__":
    options = parser_of(__doc__, refit_every=50).parse_args()
    index = read(options.file)["TEDPIX"].dropna().iloc[-1693:]
    backtests = backtests_of(MODELS, index, options, window=100, alpha=[0.01, 0.05])
    for alpha in (0.01, 0.05):
        show_ranking(backtests, alpha)
