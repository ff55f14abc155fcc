"""What keeps pickles loading wherever a class lives. A pickle would otherwise name each class by its module."""

import copyreg
import functools
import sys
from types import ModuleType
from typing import Any

from jndpp import migrations
from jndpp.data.catalog import Dropped
from jndpp.data.entries import Entries, Orders
from jndpp.kernels.functions import Function
from jndpp.kernels.sources import Conditioned, Cosine, Matrix, Rbf
from jndpp.learning.mixture import MixtureParams
from jndpp.learning.paper import Params
from jndpp.learning.result import Record
from jndpp.numerics.wide import Split

# Private classes that a public one holds, by the name that pickles know them under. These names are for good.
_HELD = {
    "_Dropped": Dropped,
    "_Params": Params,
    "_MixtureParams": MixtureParams,
    "_Record": Record,
    "_Orders": Orders,
    "_Entries": Entries,
    **{f"_{cls.__name__}": cls for cls in (migrations.Pairwise, Split, Matrix, Rbf, Cosine, Function, Conditioned)},
}


def pin_names(package: ModuleType) -> None:
    """Make new pickles name the package alone, and lead old ones through the migrations."""
    public = {name: getattr(package, name) for name in package.__all__}
    members: dict[str, Any] = public | _HELD | {"_new": _new}
    for name, member in members.items():
        setattr(package, name, member)
        if member.__name__ in migrations.FIELDS:
            member.__setstate__ = _set_state
        if isinstance(member, type):  # A class keeps its module, through which `inspect` finds its source.
            copyreg.pickle(member, functools.partial(_reduced, name))
        else:
            member.__module__ = package.__name__
    public["Metrics"].__new__ = staticmethod(migrations.new_metrics)
    for name in (f"{package.__name__}.{former}" for former in migrations.FORMER_MODULES):
        module = vars(sys.modules.setdefault(name, ModuleType(name)))
        module.update(public | {"Dropped": Dropped, "Params": Params} | module)


def _set_state(instance: Any, fields: dict[str, Any]) -> None:
    vars(instance).update(migrations.FIELDS[type(instance).__name__](fields))


def _reduced(name: str, instance: Any) -> tuple[Any, ...]:
    """What Python would pickle, with the class given by its name in the package."""
    _, (_, *arguments), *rest = instance.__reduce_ex__(2)
    return _new, (name, *arguments), *rest


def _new(name: str, *arguments: Any) -> Any:
    cls = getattr(sys.modules[_new.__module__], name)
    return cls.__new__(cls, *arguments)
