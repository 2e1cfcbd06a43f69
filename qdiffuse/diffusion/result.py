"""What :func:`sample` returns."""

from dataclasses import dataclass

from torch import Tensor

from qdiffuse.diffusion.labels import Label
from qdiffuse.dilation.chain import Chain


@dataclass(frozen=True, kw_only=True)
class SampleResult:
    """Samples, with what was chosen to draw them and what it cost.

    Attributes:
        samples: ``(n, *shape)``, float64, in the data's own units.
        labels: ``(n,)``, or None for a model without labels. Text labels are indices into ``model.classes``.
        label_names: The labels as a list, text or numbers, or None.
        log_success: ``(n,)``, the natural log of the probability that every postselection succeeds.
        path: With ``keep_path``, ``(steps + 1, n, *shape)``: the start, then the state after each step.
        standard_errors: With shots, ``(n, *shape)``: the error that they leave in each value.
        accepted_shots: With shots, ``(n,)``: those that passed every postselection.
        spent_shots: With shots, ``(n,)``: all that were taken.
        qubits: The width of one sample's circuit.
        steps: The number of steps taken.
        refreshes: The number of refreshes: one for each step on the device, and more where a hop was cut.
        chain: The chain.
        error_estimate: The sum of each hop's worst relative error on that chain. It ignores a tuning.
        linearisation: ``"coherent"`` if a sample is one circuit. With ``"frozen"`` or ``"jacobian"``, each
            step is a circuit, and the score is evaluated classically between them.
        device: The device's name.
        form: How postselection ran.
        seconds: The time that the call took.
    """

    samples: Tensor
    labels: Tensor | None
    label_names: list[Label] | None
    log_success: Tensor
    path: Tensor | None = None
    standard_errors: Tensor | None = None
    accepted_shots: Tensor | None = None
    spent_shots: Tensor | None = None
    qubits: int
    steps: int
    refreshes: int
    chain: Chain
    error_estimate: float
    linearisation: str
    device: str
    form: str
    seconds: float
