"""Combine the results of a kernel's blocks on their device."""

from .._core.arrays import Array, Host
from .._core.place import Place
from .._core.results import Result


class Combiner:
    """Takes each block's result in turn. Nothing waits for the device until `fetch`."""

    def __init__(self, place: Place) -> None:
        self._place = place
        self.kind = Result
        self._running: dict[str, Array] = {}
        self._lost: dict[str, Array] = {}  # what a float32 sum has rounded away
        self._pieces: dict[str, list[Array]] = {}

    def add(self, result: Result) -> None:
        """Take the next block's result."""
        self.kind = type(result)
        for name, how in self.kind.combinations.items():
            value: Array | None = getattr(result, name)
            if value is None:
                continue
            if how in ("gathered", "stacked"):
                self._pieces.setdefault(name, []).append(value)
            elif name not in self._running:
                self._running[name] = value
            elif how == "greatest":
                self._running[name] = self._place.xp.maximum(self._running[name], value)
            else:
                self._add_term(name, value)

    def _add_term(self, name: str, term: Array) -> None:
        """In float64, or by Kahan's compensated sum on a device without it."""
        xp, before = self._place.xp, self._running[name]
        if self._place.has_float64:
            self._running[name] = xp.astype(before, xp.float64, copy=False) + term
            return
        if name in self._lost:
            term = term + self._lost[name]
        self._running[name] = before + term
        self._lost[name] = term - (self._running[name] - before)

    def stacked(self) -> dict[str, Array]:
        """The fields with a line for each row."""
        return self._joined("stacked")

    def fetch(self) -> dict[str, Host]:
        """The other fields, on the host."""
        fields, how = self._running | self._joined("gathered"), self.kind.combinations
        arrays = self._place.fetch([*fields.values(), *self._lost.values()])
        fetched = {
            name: array.astype("float64", copy=False) if how[name] == "summed" else array
            for name, array in zip(fields, arrays, strict=False)
        }
        for name, lost in zip(self._lost, arrays[len(fields) :], strict=True):
            fetched[name] = fetched[name] + lost
        return fetched

    def _joined(self, how: str) -> dict[str, Array]:
        return {
            name: pieces[0] if len(pieces) == 1 else self._place.xp.concat(pieces, axis=1)
            for name, pieces in self._pieces.items()
            if self.kind.combinations[name] == how
        }


class SumKeeper(Combiner):
    """Leaves the sums on a device with float64, for a collective to add up there."""

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        self.sums: dict[str, Array] = {}

    def fetch(self) -> dict[str, Host]:
        summed = [name for name in self._running if self.kind.combinations[name] == "summed"]
        self.sums = {name: self._running.pop(name) for name in summed}
        return super().fetch()
