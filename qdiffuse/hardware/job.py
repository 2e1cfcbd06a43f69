"""Exporting whole runs as programs, and turning their counts into samples."""

import copy
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pennylane as qp
import torch
from tqdm.auto import tqdm

from qdiffuse.base.checks import listed, one_of, require_memory, whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.base.files import StrPath, expanded
from qdiffuse.base.warnings import warn
from qdiffuse.diffusion.result import Decoding, SampleResult, choices_of
from qdiffuse.execution.batching import InMemory
from qdiffuse.execution.run import Run
from qdiffuse.hardware.counts import UNCHECKED, Tally, in_order, review_acceptance
from qdiffuse.hardware.manifest import Manifest, SampleRecord, model_digest, program_path, read_job, write_job
from qdiffuse.hardware.programs import LAYOUTS, PROGRAM_FORMS, Program
from qdiffuse.models.model import DiffusionModel, check_model
from qdiffuse.readout.reading import Counts, Reading
from qdiffuse.samplers.inputs import SampleInputs
from qdiffuse.samplers.kinds import sampler_for
from qdiffuse.samplers.options import SampleOptions

_HOPELESS = 1e-6  # Below this success probability, no device's shots are enough.


@dataclass(frozen=True, eq=False)
class ExportedJob:
    """Programs to run elsewhere, and all that it takes to read their counts.

    :func:`export` makes one, and :func:`load_job` opens one that was saved.

    Attributes:
        model: A copy of the model as it was at the export.
    """

    model: DiffusionModel = field(repr=False)
    _manifest: Manifest = field(repr=False)
    _programs: list[str] | Path = field(repr=False)

    def __repr__(self) -> str:
        return f"<ExportedJob {self._manifest.job}: {len(self.names):,} programs on {self.qubits} qubits>"

    @property
    def qasm(self) -> list[str]:
        """The OpenQASM 3 programs. A sample has one for each basis in which it is read: Z, then X and Y."""
        if isinstance(self._programs, Path):
            return [program_path(self._programs, name).read_text("utf-8") for name in self.names]
        return self._programs

    @property
    def names(self) -> list[str]:
        """A name for each program, which says the job, the sample and the basis."""
        return self._manifest.all_names

    @property
    def layout(self) -> str:
        """``"heavy-hex"`` or ``"plain"``; see :func:`export`."""
        return self._manifest.layout

    @property
    def qubits(self) -> int:
        """The width of the widest program."""
        return max(record.qubits for record in self._manifest.samples)

    @property
    def two_qubit_gates(self) -> int:
        """The CNOT and CZ gates of the longest program."""
        return max(record.two_qubit_gates for record in self._manifest.samples)

    @property
    def success(self) -> list[float]:
        """For each sample, the share of the shots that a noiseless device is forecast to accept."""
        return [record.success for record in self._manifest.samples]

    def save(self, folder: StrPath) -> None:
        """Write the programs, the manifest and the model to a new or empty folder."""
        write_job(folder, self._manifest, self.model, self.qasm)

    @torch.no_grad()
    def read(
        self, counts: Any, *, reverse_bits: bool = False, check: bool = True, clip: bool = False
    ) -> SampleResult:
        """Turn the programs' counts into samples, with their standard errors and their coherence.

        Args:
            counts: For each program a dict from bit strings to numbers of shots, as Qiskit's ``get_counts()``
                gives. Either a list of them in the order of :attr:`qasm`, or a dict by :attr:`names`.
            reverse_bits: Whether the strings begin with ``c[0]``. Qiskit's end with it.
            check: Refuse counts that look like another job's, or like bits in the other order. This compares
                them with a classical forecast, and never changes a value.
            clip: Clip an image model's samples to the range of its data.
        """
        started, manifest, model = time.perf_counter(), self._manifest, self.model
        by_name = dict(zip(self.names, in_order(counts, self.names), strict=True))
        tallies = []
        for row, record in enumerate(manifest.samples):
            layout = (record.bits, record.system_bits, reverse_bits)
            tallies.append([Tally.of(name, by_name[name], *layout) for name in manifest.names(row)])
            for tally in tallies[-1]:
                tally.check(record.success, order=check)
        review_acceptance(tallies, self.success)
        sampler = sampler_for(model, SampleOptions.of(model, **manifest.options))
        decoding = Decoding(model.space, keep_path=False, clip=clip)
        inputs = SampleInputs(**{name: _tensor(name, rows) for name, rows in manifest.inputs.items()})
        store = InMemory(len(tallies), decoding.row_bytes(0, with_errors=True), "sample")
        for row, own in enumerate(tallies):
            (run,) = sampler.trace(batch := inputs.batch(model, Draws(manifest.seed, row, row + 1)))
            store.add(decoding(batch, [sampler.finished(batch, _reading(run.measured(), own, check))]))
        report = choices_of(sampler, model) | {
            "qubits": self.qubits,
            "device": "an exported job",
            "form": manifest.form,
        }
        return decoding.result(dict(store.columns()), **report, seconds=time.perf_counter() - started)


def _tensor(name: str, rows: list[Any]) -> torch.Tensor:
    return torch.tensor(rows, dtype=torch.long if name == "classes" else torch.float64)


def _reading(run: Run, tallies: Sequence[Tally], check: bool) -> Reading:
    """What a run makes of the counts of its programs."""
    counts = Counts(
        torch.stack([one.accepted / one.shots for one in tallies]), [one.shots for one in tallies]
    )
    names = [tally.name for tally in tallies]
    if check and run.is_foreign(counts):
        raise ValueError(
            f"the counts of programs {listed(names)} are for another job, or they or their bits are out of "
            f"order: they are coherent, but far from what these circuits give. {UNCHECKED}"
        )
    try:
        return run.read_counts(counts)
    except ValueError as error:
        raise ValueError(f"programs {' and '.join(names)}: {error}") from error


@torch.no_grad()
@qp.QueuingManager.stop_recording()
def export(
    model: DiffusionModel,
    n: int,
    seed: int = 0,
    labels: Any = None,
    steps: int | None = None,
    latents: Any = None,
    noise: Any = None,
    *,
    dilation: str | None = None,
    unit: float | None = None,
    tolerance: float | None = None,
    form: str = "measure",
    layout: str | None = None,
    progress: bool = False,
) -> ExportedJob:
    """Write the circuits of :func:`sample` as OpenQASM 3 programs, to run as one batch on any device.

    Each program is a whole run from noise to data. The arguments that :func:`sample` has too mean the same,
    so the counts read back to its samples.

    Args:
        model: A model whose sample is one circuit, such as a mixture, a latent model or a field.
        n: The number of samples.
        dilation: None is ``"compact"``, which a device can pass, unless the model is tuned to a chain.
        form: ``"measure"`` measures in mid-circuit, and needs no reset. ``"deferred"`` takes a fresh qubit
            for each postselection, and measures only at the end.
        layout: ``"heavy-hex"`` has gates only between neighbours on IBM's lattice. ``"plain"`` has the gates
            that :func:`resources` counts, between any qubits. None is heavy-hex wherever that applies: for a
            mixture in the compact dilation and the measure form.
        progress: Show a progress bar.

    >>> import qdiffuse as qd
    >>> job = qd.export(qd.from_moments([1.0], [[0.0, 3.0]], [[[1.0, 0.5], [0.5, 2.0]]]), 3, steps=2)
    >>> len(job.qasm), job.qubits, job.qasm[0].splitlines()[0]
    (6, 4, 'OPENQASM 3.0;')
    """
    n, seed = whole_number("n", n), whole_number("seed", seed, least=0)
    one_of("form", form, PROGRAM_FORMS)
    one_of("layout", layout, (None, *LAYOUTS))
    if dilation is None and check_model(model).tuning is None:
        dilation = "compact"
    options = SampleOptions.of(check_model(model), steps, None, tolerance, dilation, unit)
    if (sampler := sampler_for(model, options)).name != "coherent":
        raise ValueError(
            "this model has no coherent run to export, since its score network runs classically between the "
            "steps. Use qd.sample(model, n, device=..., shots=...), which runs a circuit for each step, or "
            "fit a latent model to its samples and export that: qd.fit(samples, latent=8), or "
            "`qdiffuse train samples.npy --latent 8`"
        )
    inputs = SampleInputs.checked(model, n, options.steps, labels, latents, noise, None, None)

    qasm: list[str] = []
    records = []
    for row in tqdm(range(n), desc="exporting", unit="sample", disable=not progress):
        (run,) = sampler.trace(inputs.batch(model, Draws(seed, row, row + 1)))
        program, record = _compiled(run.measured(), form, layout)
        qasm += map(program.qasm, record.bases)
        records.append(record)
        if row == 0:
            require_memory(f"a job of {n:,} samples", n * sum(map(len, qasm)), "export fewer at a time")
    if (least := min(record.success for record in records)) < _HOPELESS:
        advice = "fewer steps or a larger unit" if options.dilation.passes_often else "the compact dilation"
        warn(f"even without noise, a program passes only a share of {least:.1e} of its shots: use {advice}")
    chosen = {"steps": options.steps, "dilation": sampler.dilation.name, "unit": sampler.dilation.unit}
    chosen["tolerance"] = None if tolerance is None else float(tolerance)
    given = {name: array.tolist() for name, array in vars(inputs).items() if array is not None}
    manifest = Manifest(model_digest(model), seed, chosen, given, form, program.layout, records)
    return ExportedJob(copy.deepcopy(model).cpu(), manifest, qasm)


def _compiled(run: Run, form: str, layout: str | None) -> tuple[Program, SampleRecord]:
    wires, success = range(run.qubits), math.exp(run.budget([run], stepwise=False).log_success)
    program = Program.of(run.operations(wires), run.system(wires), form, layout)
    sizes = (program.qubits, program.bits, program.kept_bits, program.two_qubit_gates)
    return program, SampleRecord(run.bases, *sizes, float(f"{success:.4g}"))


def load_job(folder: StrPath) -> ExportedJob:
    """Open a folder that :meth:`ExportedJob.save` or ``qdiffuse export`` wrote, to read its counts."""
    path = expanded(folder).absolute()
    manifest, model = read_job(path)
    return ExportedJob(model, manifest, path)
