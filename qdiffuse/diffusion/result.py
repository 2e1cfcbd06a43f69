"""From what circuits were read as to samples in the data's units, wherever those circuits ran."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qdiffuse.dilations.paper.chain import Chain
from qdiffuse.models.model import DiffusionModel
from qdiffuse.models.space import DataSpace, Label, label_tensor
from qdiffuse.readout.ratios import review_errors, review_readouts
from qdiffuse.readout.reading import Reading
from qdiffuse.samplers.inputs import SampleBatch
from qdiffuse.samplers.sampler import Sampler


@dataclass(frozen=True, kw_only=True)
class SampleResult:
    """Samples, with what was chosen to draw them and what it cost.

    Attributes:
        samples: ``(n, *shape)``, float64, in the data's own units. A table's values are those that can
            occur in their columns, and a text is its index in ``model.space.categories``.
        codes: For a latent model, ``(n, latent)``: the circuit's output, turned back and with its component's
            mean added, which the decoder made the samples from. None for other models.
        cells: For a grid model, ``(n, values)``: the cell that was measured on each axis, counted from 0.
        components: ``(n,)``: the Gaussian that each sample came from, if a mixture ran as one circuit.
        labels: ``(n,)``, or None for a model without labels. Text labels are indices into ``model.classes``.
        indices: From counts that were read back, ``(n,)``: which of the job's samples each is, or for a grid
            model which program it came from.
        label_names: The labels as a list, text or numbers, or None.
        log_success: ``(n,)``, the natural log of the probability that every postselection succeeds. It has
            a gradient if the samples do, except with ``"jacobian"``.
        path: With ``keep_path``, ``(steps + 1, n, *shape)``: the start, then the state after each step.
            Of a table's states, only the last is rounded and kept to its range.
        standard_errors: With shots, ``(n, *shape)``: the error they leave in each value. None for a grid.
        accepted_shots: With shots, ``(n,)``: those that passed every postselection.
        spent_shots: With shots, ``(n,)``: all that were taken. Both counts include the further circuits that
            a mixture takes for ``keep_path``.
        coherence: In every form but the projector, ``(n,)``: the length of the flag's Bloch vector, as a root
            mean square over the values, in the worst readout. It is 1 without noise, 0 for random bits,
            and NaN if the accepted shots are too few to tell. A grid model has no flag, and None.
        qubits: The width of one sample's circuit.
        steps: The number of steps taken.
        refreshes: The number of refreshes: one for each step on the device, and more where a hop was cut.
            For a grid model, the steps are its levels, and the refreshes its walk steps.
        dilation: ``"paper"`` or ``"compact"``, or ``"grid"`` for a grid model.
        unit: The compact dilation's U, or None.
        chain: The paper's chain, or None.
        error_estimate: The sum of each hop's worst relative error on that chain. It ignores a tuning.
        linearisation: ``"coherent"`` if a sample is one circuit. With ``"frozen"`` or ``"jacobian"``, each
            step is a circuit, and the score is evaluated classically between them.
        device: The device's name.
        form: How postselection ran.
        seconds: The time that the call took.
    """

    samples: Tensor
    codes: Tensor | None = None
    cells: Tensor | None = None
    components: Tensor | None = None
    labels: Tensor | None
    indices: Tensor | None = None
    label_names: list[Label] | None
    log_success: Tensor
    path: Tensor | None = None
    standard_errors: Tensor | None = None
    accepted_shots: Tensor | None = None
    spent_shots: Tensor | None = None
    coherence: Tensor | None = None
    qubits: int
    steps: int
    refreshes: int
    dilation: str = "paper"
    unit: float | None = None
    chain: Chain | None
    error_estimate: float
    linearisation: str
    device: str
    form: str
    seconds: float


def choices_of(sampler: Sampler, model: DiffusionModel) -> dict[str, Any]:
    """The part of a result that says what the sampler chose. It warns of choices that spoil the samples."""
    refreshes, error_estimate = sampler.review(loud=model.tuning is None)
    return {
        "qubits": sampler.qubits,
        "steps": len(sampler.steps),
        "refreshes": refreshes,
        "dilation": sampler.dilation.name,
        "unit": sampler.dilation.unit,
        "chain": sampler.dilation.chain,
        "error_estimate": error_estimate,
        "linearisation": sampler.name,
    }


@dataclass(frozen=True)
class Decoding:
    """Turns a batch's readings into *columns*, which have a row for each sample, and those into a result."""

    space: DataSpace
    keep_path: bool
    clip: bool

    def __post_init__(self) -> None:
        if self.clip and self.space.bounds is None:
            raise ValueError(
                "clip needs a model of images: this one has no range of pixel values. "
                "To keep a table's columns to their ranges, train with ranges=True (--keep-ranges)"
            )

    def row_bytes(self, steps: int, with_errors: bool) -> int:
        size, code = self.space.size, 0 if self.space.coder.keeps_values else self.space.code_size
        path, errors, scalars = self.keep_path * (steps + 1) * size, with_errors * size, 8
        return 8 * (size + code + path + errors + scalars)

    def __call__(self, batch: SampleBatch, readings: Sequence[Reading]) -> dict[str, Tensor]:
        last = readings[-1]
        samples = items = self._items(last.values, batch)
        if self.clip and self.space.bounds:
            samples = samples.clamp(*self.space.bounds)
        columns = {"samples": samples, "classes": batch.classes, "log_success": last.log_success}
        if not self.space.coder.keeps_values:
            columns["codes"] = last.values
        if self.keep_path:
            columns["path"] = self.space.decode(
                torch.stack([one.values for one in readings], 1), settle=False
            )
            columns["path"][:, -1] = items
        if last.uncertainty is not None:
            review_errors(last.uncertainty)
            columns["standard_errors"] = self.space.errors(last.values, last.uncertainty)
        if last.accepted is not None and last.spent is not None:
            columns |= {"accepted_shots": last.accepted, "spent_shots": last.spent}
        if last.coherence is not None:
            review_readouts(last)
            columns["coherence"] = last.coherence
        return columns | dict(last.extras or {})

    def result(self, columns: dict[str, Tensor], **report: Any) -> SampleResult:
        """The columns of all rows, with labels for class indices, and a path by step."""
        names, classes, path = self.space.classes, columns.pop("classes"), columns.pop("path", None)
        rest: dict[str, Any] = columns | report
        return SampleResult(
            labels=None if names is None else label_tensor(classes, names),
            label_names=None if names is None else [names[c] for c in classes.tolist()],
            path=None if path is None else path.transpose(0, 1),
            **rest,
        )

    def _items(self, codes: Tensor, batch: SampleBatch) -> Tensor:
        """The decoded items. A value that the mask keeps stays as given, even if its column never had it."""
        items = self.space.decode(codes)
        if batch.image is None or batch.mask is None:
            return items
        if self.space.rules:
            given = self.space.restore(batch.image)
            possible = self.space.standardise(self.space.settle(given)).isclose(
                batch.image, rtol=0, atol=1e-11
            )
            items = torch.where(((batch.mask == 0) & ~possible).reshape(items.shape), given, items)
        # A constant column is encoded as its distance from the constant, which decoding drops.
        return items + (batch.image * (batch.mask == 0) * (self.space.scale == 0)).reshape(items.shape)
