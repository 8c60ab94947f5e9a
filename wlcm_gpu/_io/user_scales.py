"""The scales that a user gives as `scale`, checked."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._core.errors import InputError, InputTypeError
from .scales import Scale
from .spelling import plain, value_of


class UserScales(NamedTuple):
    """The `scale` argument, with its words as the user spelled them."""

    shared: list[Scale]  # each is for the items whose answers it holds
    by_item: dict[str, Scale]  # under the items' `plain` names; NaN marks no answer
    missing: list[str]  # the words to which a shared scale gave no number

    @staticmethod
    def of(scale: Any) -> "UserScales":
        if scale is None:
            return UserScales([], {}, [])
        if isinstance(scale, Mapping) and all(map(_is_scale, scale.values())):
            each = {plain(str(item)): _user_scale(one) for item, one in scale.items()}
            return UserScales([], each, [])
        is_several = isinstance(scale, list | tuple) and all(map(_is_scale, scale))
        given = [_user_scale(one) for one in (scale if is_several else [scale])]
        missing = [word for one in given for word, value in one.items() if math.isnan(value)]
        shared = [{word: one[word] for word in one if word not in missing} for one in given]
        return UserScales([one for one in shared if one], {}, missing)

    @property
    def words(self) -> set[str]:
        """All of them, `plain`."""
        return {plain(word) for one in (*self.shared, *self.by_item.values()) for word in one}


def is_for_numbers(scale: Scale) -> bool:
    """Whether it does nothing but recode numbers."""
    return all(value_of(word) is not None for word in scale)


def _is_scale(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple)


def _user_scale(scale: Any) -> Scale:
    if isinstance(scale, Mapping):
        pairs = list(scale.items())
    elif isinstance(scale, Sequence) and not isinstance(scale, str):
        pairs = [(word, i) for i, word in enumerate(scale, start=1)]
    else:
        raise InputTypeError(
            f"scale is {scale!r}; pass a list of words from lowest to highest, or a dict from "
            "word to number."
        )
    found: Scale = {}
    for word, value in pairs:
        value = math.nan if value is None else value
        if not isinstance(value, numbers.Real) or math.isinf(value):
            raise InputError(f"scale gives {word!r} the value {value!r}; pass a finite number.")
        if plain(str(word)) in map(plain, found):
            raise InputError(f"scale names {word!r} twice, letter case aside. Name it once.")
        found[" ".join(str(word).split())] = float(value)
    return found
