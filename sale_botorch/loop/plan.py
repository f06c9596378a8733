"""The calls that the checks have asked for, until the next refresh."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sale_botorch.models.observations import PURPOSES, Observations

# A pending call is taken to be lost once this many others, and two for each pending one, are back.
_OVERDUE = 32


@dataclass(frozen=True)
class Plan:
    """`k x d` points of the unit cube, their `k` purposes by number, and when they were chosen."""

    points: Tensor
    purposes: Tensor
    planned: int

    @classmethod
    def of(cls, wanted: dict[str, Tensor], like: Tensor, planned: int) -> Self:
        purposes = [PURPOSES.index(name) for name, points in wanted.items() for _ in points]
        return cls(torch.cat([like[:0], *wanted.values()]), like.new_tensor(purposes), planned)

    def next_call(self, data: Observations, pending: Observations) -> tuple[Tensor, str] | None:
        """The first point that is still needed, and its purpose.

        A call that was under way when the plan was made stands for one with the same purpose.
        """
        recent = pending.notes.group >= len(data) - _OVERDUE - 2 * len(pending)
        made = torch.cat([data.notes.purpose[self.planned :], pending.notes.purpose[recent]])
        for purpose in self.purposes.unique_consecutive():
            points = self.points[self.purposes == purpose]
            count = int((made == purpose).sum())
            if count < len(points):
                return points[count], PURPOSES[int(purpose)]
        return None

    def complete(self, data: Observations) -> bool:
        """Whether it has calls, and all have come back."""
        return len(self.points) > 0 and self.next_call(data, data[:0]) is None

    def to_tensors(self) -> dict[str, Tensor]:
        return {"plan.points": self.points, "plan.purposes": self.purposes}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor], planned: int) -> Self | None:
        """The inverse of `to_tensors`, or None for a state that has no plan."""
        if "plan.points" not in tensors:
            return None
        points, purposes = tensors["plan.points"], tensors["plan.purposes"]
        if points.shape != (len(purposes), tensors["sample"].shape[-1]):
            raise ValueError("The saved state's planned calls have the wrong shapes.")
        return cls(points, purposes, planned)
