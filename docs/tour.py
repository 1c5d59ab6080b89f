"""Draw the README's picture, from the fits of its examples.

python docs/tour.py
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt

import posterisk as pr

DOCS = Path(__file__).parent

if __name__ == "__main__":
    readme = (DOCS.parent / "README.md").read_text("utf-8")
    names = {}
    for example in re.findall(r"```python\n(.*?)```", readme, re.S):
        exec(example, names)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
    pr.history(pr.value_at_risk, names["fit"], start="2007-01-01", alpha=0.01).plot(left)
    pr.delta_covar(names["system"].forecast(), system="SP500").plot(right)
    figure.savefig(DOCS / "tour.png", dpi=100)
