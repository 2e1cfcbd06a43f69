"""What an affine run gives back, in any form."""

from dataclasses import dataclass, replace

from torch import Tensor


@dataclass(frozen=True)
class Reading:
    """The values that a batch of runs ends in. All but the first two fields are None without shots.

    Attributes:
        values: ``(batch, size)``.
        log_success: ``(batch,)``, the log probability that every postselection succeeds. With shots it is
            counted, and not predicted.
        errors: ``(batch, size)``, the standard error of each value.
        accepted: ``(batch,)``, the shots that passed every postselection, over all of a run's circuits.
        spent: ``(batch,)``, all shots taken.
        correlation: ``(batch, size, readouts)``. The values of one readout share its scale, so the errors of
            two values are correlated, by the dot product of their rows here.
    """

    values: Tensor
    log_success: Tensor
    errors: Tensor | None = None
    accepted: Tensor | None = None
    spent: Tensor | None = None
    correlation: Tensor | None = None

    def after(self, earlier: "Reading") -> "Reading":
        """This reading, with the log success and the shots of an earlier one added."""
        totals = {
            name: getattr(earlier, name) + getattr(self, name)
            for name in ("log_success", "accepted", "spent")
            if getattr(earlier, name) is not None
        }
        return replace(self, **totals)
