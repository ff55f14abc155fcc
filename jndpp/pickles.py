"""What keeps pickles loading wherever a class lives. A pickle names each class by its module."""

import sys
from types import ModuleType

from jndpp.data.catalog import Dropped
from jndpp.data.entries import Entries, Orders
from jndpp.learning.models.mixture import MixtureParams
from jndpp.learning.params import Params

# Private classes that a public one holds, by the name that pickles know them under. These names are for good.
_HELD = {
    "_Dropped": Dropped,
    "_Params": Params,
    "_MixtureParams": MixtureParams,
    "_Orders": Orders,
    "_Entries": Entries,
}
# Modules that pickles from the first release name, and that no longer exist.
_FORMER_MODULES = "catalog conditioning greedy kernel metrics probability sizes spectral subsets"


def pin_names(package: ModuleType) -> None:
    """Make new pickles name the package alone, and let old ones find their modules."""
    public = {name: getattr(package, name) for name in package.__all__}
    for name, member in (public | _HELD).items():
        member.__module__, member.__qualname__ = package.__name__, name
        setattr(package, name, member)
    for name in _FORMER_MODULES.split():
        former = ModuleType(f"{package.__name__}.{name}")
        vars(former).update(public, Dropped=Dropped)
        sys.modules[former.__name__] = former
