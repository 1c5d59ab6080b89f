"""How far the VaR of two stages lies from that of the joint posterior, on simulated returns.

Run it as ``python benchmarks/two_stage.py``. Distances are in standard deviations of the joint
posterior of the VaR, and so are the errors against the true VaR.
"""

import numpy as np
import pandas as pd

import posterisk as pr

MODEL = pr.DCC()
TRUTH = {"mu": 0, "alpha": 0.1, "beta": 0.85, "omega": 0.05, "nu": 7, "a": 0.06, "b": 0.88}
TRUTH |= {"correlation": 0.8 + 0.2 * np.eye(2)}
SAMPLES = 12
DAYS = 1000


def value_at_risk(fit: pr.Fit) -> np.ndarray:
    """The draws of the 1% VaR of one unit of each series."""
    return np.asarray(pr.value_at_risk(fit.forecast(), weights=[1, 1]).draws)


def compare(seed: int) -> dict[str, float]:
    """Fit one sample in one stage and in two."""
    returns = pr.simulate(MODEL, TRUTH, DAYS, seed=seed)
    truth = value_at_risk(pr.fix(MODEL, returns, TRUTH)).mean()
    joint = value_at_risk(pr.fit(MODEL, returns, stages=1, seed=1, progress=False))
    staged = value_at_risk(pr.fit(MODEL, returns, stages=2, seed=1, progress=False))
    return {
        "distance": (staged.mean() - joint.mean()) / joint.std(),
        "ratio of deviations": staged.std() / joint.std(),
        "error of one stage": (joint.mean() - truth) / joint.std(),
        "error of two": (staged.mean() - truth) / joint.std(),
    }


if __name__ == "__main__":
    table = pd.DataFrame([compare(seed) for seed in range(1, SAMPLES + 1)])
    table.loc["root mean square"] = np.sqrt((table**2).mean())
    print(table.round(2).to_string())
