"""What a family and a prior have in common: settings, and parameters that they can save."""

import dataclasses
from abc import ABC
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

from ..._core.arrays import Host
from ..._core.errors import UnknownPartError
from ..._solvers.starts import each

P = TypeVar("P")


@dataclass(frozen=True)
class Component(ABC, Generic[P]):
    """A part of a mixture. Its fields are its settings, which are saved with a model.

    Its parameters P are a named tuple of arrays (B, S, K, ...), for B problems, S starts and K
    classes. An array that all classes share has 1 in the place of K. A part with another layout
    must give its own `of_classes`.
    """

    name: ClassVar[str]
    parameters_type: ClassVar[Any]  # that named tuple

    def __post_init__(self) -> None:
        own = vars(type(self))
        if own.get("__annotations__") and "__dataclass_fields__" not in own:
            raise TypeError(
                f"Make {type(self).__name__} a dataclass, or it cannot save its settings."
            )

    def extrapolate(self, parameters: P, step: P) -> P:
        """Valid parameters near `parameters + step`. By default it stays put, as plain EM does."""
        return parameters

    def of_classes(self, parameters: P, classes: Host) -> P:
        """The parameters of some of the classes, or of all in another order."""
        return each(lambda array: array[:, :, classes] if array.shape[2] > 1 else array, parameters)

    def to_arrays(self, parameters: P) -> dict[str, Host]:
        """The parameters of one start, under the names that they have in a saved file."""
        named: dict[str, Host] = cast(Any, parameters)._asdict()
        return {name: array[:, 0] for name, array in named.items()}

    def from_arrays(self, arrays: Mapping[str, Host]) -> P:
        """The parameters that `to_arrays` stored."""
        kind = self.parameters_type
        return cast(P, kind._make(arrays[name][:, None] for name in kind._fields))

    def check_parameters(self, parameters: P) -> None:
        """Raise `ValueError` if loaded parameters are not valid ones."""

    def settings(self) -> dict[str, Any]:
        """Its fields, as JSON can hold them."""
        return dataclasses.asdict(self)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """The component with these settings. Any that it does not have are passed over."""
        own = {f.name: settings[f.name] for f in dataclasses.fields(cls) if f.name in settings}
        return cls(**{name: tuple(v) if isinstance(v, list) else v for name, v in own.items()})


def register(name: str, kind: type[Any], registry: dict[str, type[Any]]) -> None:
    """Give a family or a prior its name. Saved models go by it, so no other class may have it."""
    earlier = registry.get(name, kind)
    if (earlier.__module__, earlier.__qualname__) != (kind.__module__, kind.__qualname__):
        raise TypeError(f"The name {name!r} belongs to {earlier.__qualname__}. Choose another.")
    kind.name, registry[name] = name, kind


def under(prefix: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    """The stored fields whose names begin with a prefix, without that prefix."""
    return {name.removeprefix(prefix): v for name, v in fields.items() if name.startswith(prefix)}


def named(kind: str, name: str, registry: Mapping[str, P]) -> P:
    """The family or the prior that a saved model names."""
    if name not in registry:
        raise UnknownPartError(f"it has the {kind} {name!r}")
    return registry[name]
