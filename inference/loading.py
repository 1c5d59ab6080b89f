"""Open a saved fit, of whichever kind. `saving.storage` describes the file."""

from collections.abc import Iterable
from os import PathLike

from ..data.errors import InputError
from ..models.ensemble import Ensemble
from ..models.garch.base import VarianceModel
from ..models.pairwise import Pairwise
from .composite.ensemble_fit import EnsembleFit
from .composite.pairwise_fit import PairwiseFit
from .result import Fit
from .saving.storage import read

# The class of the fit, for each model that is made of several.
_FIT_CLASSES: dict[type, type[Fit] | type[PairwiseFit]] = {
    Ensemble: EnsembleFit,
    Pairwise: PairwiseFit,
}


def load(
    path: str | PathLike[str], *, models: Iterable[type[VarianceModel]] = ()
) -> Fit | PairwiseFit:
    """Open a fit that `Fit.save` wrote, under this release or an earlier one.

    Parameters
    ----------
    path
        The file.
    models
        The classes of any models of your own that the fit uses, since a file holds no code.

    Returns
    -------
    Fit
        Or a `PairwiseFit`, if that was saved.

    Raises
    ------
    InputError
        If the file is missing, cut off or damaged, not a fit, or from a newer release; or if it
        needs a class that is not in `models`, or whose parameters, priors or equation have changed.

    Examples
    --------
    >>> model = pr.GARCH(1, 0, "normal", "zero")
    >>> pr.fix(model, [1.0, -2.0] * 20, {"omega": 1, "alpha": 0.5}).save("fit.nc")
    >>> pr.load("fit.nc").model == model
    True
    """
    classes = list(models) if isinstance(models, Iterable) else [models]
    for kind in classes:
        if not (isinstance(kind, type) and issubclass(kind, VarianceModel)):
            raise InputError(
                f"models must list subclasses of VarianceModel, as [MyModel], and has {kind!r}."
            )
    contents = read(path, classes)
    return _FIT_CLASSES.get(type(contents.model), Fit).from_contents(contents)
