"""What keeps pickles loading wherever a class lives. A pickle would otherwise name each class by its module."""

import copyreg
import functools
import sys
from types import ModuleType
from typing import Any

from jndpp.data.catalog import Dropped
from jndpp.data.entries import Entries, Orders
from jndpp.kernels.similarity.kernel import Pairwise
from jndpp.kernels.similarity.sources import Conditioned, Cosine, Function, Matrix, Rbf
from jndpp.learning.models.mixture import MixtureParams
from jndpp.learning.params import Params

# Private classes that a public one holds, by the name that pickles know them under. These names are for good.
_HELD = {
    "_Dropped": Dropped,
    "_Params": Params,
    "_MixtureParams": MixtureParams,
    "_Orders": Orders,
    "_Entries": Entries,
    **{f"_{cls.__name__}": cls for cls in (Pairwise, Matrix, Rbf, Cosine, Function, Conditioned)},
}
# Modules that pickles from the first release name, and that no longer exist.
_FORMER_MODULES = (
    "catalog conditioning greedy kernel metrics probability sizes spectral subsets "
    "sampling.draws sampling.result sampling.sampler"
)


def pin_names(package: ModuleType) -> None:
    """Make new pickles name the package alone, and let old ones find their modules."""
    public = {name: getattr(package, name) for name in package.__all__}
    for name, member in (public | _HELD | {"_new": _new}).items():
        setattr(package, name, member)
        if isinstance(member, type):  # A class keeps its module, through which `inspect` finds its source.
            copyreg.pickle(member, functools.partial(_reduced, name))
        else:
            member.__module__ = package.__name__
    for name in _FORMER_MODULES.split():
        former = ModuleType(f"{package.__name__}.{name}")
        vars(former).update(public, Dropped=Dropped)
        sys.modules[former.__name__] = former


def _reduced(name: str, instance: Any) -> tuple[Any, ...]:
    """What Python would pickle, with the class given by its name in the package."""
    _, (_, *arguments), *rest = instance.__reduce_ex__(2)
    return _new, (name, *arguments), *rest


def _new(name: str, *arguments: Any) -> Any:
    cls = getattr(sys.modules[_new.__module__], name)
    return cls.__new__(cls, *arguments)
