"""What a job records about itself, and the folder in which it waits for its counts.

The folder holds ``manifest.json``, the model as a checkpoint in ``model/``, and ``programs/``.
Reading counts takes the first two. A job's name is a digest of the manifest, which holds one of the model, so
an edit to either shows.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from qdiffuse.base.files import StrPath, check_writable, fingerprint, replacing
from qdiffuse.diffusion.loading import load
from qdiffuse.io.content import read_json
from qdiffuse.models.model import DiffusionModel

JOB_FORMAT = 1
MANIFEST, MODEL, PROGRAMS = "manifest.json", "model", "programs"


@dataclass(frozen=True)
class SampleRecord:
    """What one sample's programs have in common.

    Attributes:
        bases: A letter for each program: the basis in which it reads the flag.
        bits: The width of the classical register.
        system_bits: How many of its lowest bits hold the system. A shot is accepted if all others are 0.
        success: The share of the shots that a noiseless device is forecast to accept.
    """

    bases: str
    qubits: int
    bits: int
    system_bits: int
    two_qubit_gates: int
    success: float


@dataclass(frozen=True)
class Manifest:
    """All that reading a job's counts takes, beside the model.

    Attributes:
        model: The :func:`model_digest`.
        options: The arguments of :meth:`SampleOptions.of`, with every default filled in.
        inputs: The fields of :class:`SampleInputs` that the caller gave, as nested lists.
    """

    model: str
    seed: int
    options: dict[str, Any]
    inputs: dict[str, Any]
    form: str
    layout: str
    samples: list[SampleRecord]

    @cached_property
    def job(self) -> str:
        return hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()[:8]

    def names(self, row: int) -> list[str]:
        """Those of one sample's programs. Sorted, all of a job's names are in the order of its programs."""
        bases, digits = self.samples[row].bases, len(str(len(self.samples) - 1))
        return [f"{self.job}-{row:0{digits}}-{place}{basis}" for place, basis in enumerate(bases)]

    @property
    def all_names(self) -> list[str]:
        return [name for row in range(len(self.samples)) for name in self.names(row)]


def model_digest(model: DiffusionModel) -> str:
    tensors = (tensor for _, tensor in sorted(model.state_dict().items()))
    return fingerprint(json.dumps(model.schedule.config(), sort_keys=True), *tensors)


def check_job_folder(folder: StrPath) -> Path:
    """Refuse a folder that is in use. An earlier job may still be waiting for its counts."""
    target = check_writable(folder, folder=True)
    if target.exists() and (target.samefile(Path.cwd()) or any(target.iterdir())):
        raise FileExistsError(
            f"cannot write the job to {target}, which is in use: name a new or empty folder"
        )
    return target


def write_job(folder: StrPath, manifest: Manifest, model: DiffusionModel, qasm: Sequence[str]) -> None:
    """The folder appears whole, or not at all."""
    head = {"format_version": JOB_FORMAT, "job": manifest.job, "programs": manifest.all_names}
    with replacing(check_job_folder(folder).resolve()) as scratch:
        model.save(scratch / MODEL)
        (scratch / PROGRAMS).mkdir()
        for name, text in zip(manifest.all_names, qasm, strict=True):
            program_path(scratch, name).write_text(text, encoding="utf-8")
        (scratch / MANIFEST).write_text(
            json.dumps(head | asdict(manifest), indent=1) + "\n", encoding="utf-8"
        )


def program_path(folder: Path, name: str) -> Path:
    return folder / PROGRAMS / f"{name}.qasm"


def read_job(folder: Path) -> tuple[Manifest, DiffusionModel]:
    """Return the manifest and the model, once they are known to be whole and to belong together."""
    path = folder / MANIFEST
    if not path.is_file():
        raise FileNotFoundError(f"{folder} is not an exported job: it has no {MANIFEST}")
    fields = read_json(path)
    version = fields.pop("format_version", None) if isinstance(fields, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} is not the manifest of a job: it has no valid format_version")
    if version > JOB_FORMAT:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this qdiffuse reads ({JOB_FORMAT}): "
            "upgrade qdiffuse"
        )
    try:
        job, _ = fields.pop("job"), fields.pop("programs")
        manifest = Manifest(**fields | {"samples": [SampleRecord(**one) for one in fields["samples"]]})
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is incomplete or was edited: {error}") from error
    if manifest.job != job:
        raise ValueError(f"{path} is corrupt or was edited: it does not match the job's name, {job!r}")
    if not (folder / MODEL).is_dir():
        raise FileNotFoundError(
            f"the job in {folder} has lost its folder {MODEL}, which reading counts needs"
        )
    model = load(folder / MODEL)
    if model_digest(model) != manifest.model:
        raise ValueError(f"{folder / MODEL} is not the model that this job was exported from")
    return manifest, model
