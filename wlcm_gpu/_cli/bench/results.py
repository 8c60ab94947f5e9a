"""The records of what `bench` measured."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple


@dataclass(frozen=True)
class Result:
    """One method on one library, device and kernel. Its fields are the keys in the JSON."""

    library: str
    device: str
    kernel: str | None  # that was asked for; None for a peer
    method: str
    status: Literal["ok", "skipped", "failed"] = "ok"
    cause: str | None = None  # of a skip or a failure
    kernel_ran: str | None = None
    fell_back: str | None = None  # why the portable kernel ran in place of the fused one
    seconds: float | None = None  # of the median fit, which the next fields describe too
    stages: dict[str, float] = field(default_factory=dict)
    error: float | None = None
    passes: int | None = None
    bandwidth_share: float | None = None
    shortcuts: tuple[str, ...] = ()
    starts: int | None = None  # of a peer's K-means
    all_seconds: tuple[float, ...] = ()
    upload_seconds: float | None = None
    convert_seconds: float | None = None

    @property
    def contender(self) -> str:
        """Such as "torch cuda:0 fused"."""
        return " ".join(filter(None, (self.library, self.device, self.kernel_in_words)))

    @property
    def kernel_in_words(self) -> str:
        """The kernel that ran, or that would have."""
        return "portable (fell back)" if self.fell_back else self.kernel or ""


class Bandwidth(NamedTuple):
    """Of one device's memory, or the cause of its absence."""

    bytes_per_second: float | None
    cause: str | None = None


class Measurements(NamedTuple):
    """All of one run."""

    bandwidths: dict[str, Bandwidth]  # by device
    results: list[Result]
