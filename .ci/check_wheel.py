"""Fit a model from the installed wheel, away from the checkout and without any extra."""

from importlib.metadata import files
from pathlib import Path

import posterisk as pr

assert "site-packages" in Path(pr.__file__).parts, pr.__file__
installed = {path.parts[0] for path in files("posterisk") if path.suffix == ".py"}
assert installed == {"posterisk"}, installed
assert any(path.name == "page.css" for path in files("posterisk"))
for name in pr.__all__:
    getattr(pr, name)

fit = pr.fit(pr.GJR(), pr.load_dataset("markets")["SP500"].iloc[-2000:], seed=1)
var = pr.value_at_risk(fit.forecast())
print(var)
assert fit.diagnostics.ok
assert abs(var.value / -0.0429 - 1) < 0.05  # rugarch's figure
