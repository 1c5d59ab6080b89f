"""Compare SV with mixture errors and with normal ones, as Sajjadi and Abtahi (2017) do.

Their protocol: a window of 100 days, and 1593 days forecast. They used the bank index; the data
here are the last 1693 days of the file's column TEDPIX, the whole Tehran market.

Run: python benchmarks/study_e.py FILE [--models NAME ...] [--refit-every 100] [--checkpoint FOLDER]
"""

from backtest_studies import parse, run_all, show_tests_and_ranking

import posterisk as pr

MODELS = {"SV-normal": pr.SV(errors="normal", mean="zero"), "SV-DPM": pr.SV(errors="dpm")}

if __name__ == "__main__":
    options, returns = parse(__doc__, MODELS, refit_every=100)
    index = returns["TEDPIX"].dropna().iloc[-1693:]
    show_tests_and_ranking(run_all(MODELS, index, options, window=100, alpha=[0.01, 0.05]))
