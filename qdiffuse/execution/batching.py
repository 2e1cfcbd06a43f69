"""Running the rows of a call in batches: here or on workers, into memory or into a folder."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from os import PathLike
from typing import Any

from torch import Tensor

from qdiffuse.base.checks import whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.base.files import StrPath
from qdiffuse.base.fingerprint import fingerprint
from qdiffuse.execution.collecting import Columns, InMemory, OnDisk, collect
from qdiffuse.execution.workers import Task, check_workers, map_batches


@dataclass(frozen=True)
class Batching:
    """The caller's choices of where batches run and where their rows go; see :func:`qdiffuse.sample`.

    Attributes:
        unit: What a row is called in the progress bar.
        gradients: Whether the rows must carry gradients.
    """

    unit: str
    workers: int
    executor: Any
    stream: StrPath | None
    progress: bool
    gradients: bool

    def __post_init__(self) -> None:
        check_workers(self.workers, self.executor, self.gradients)
        if not isinstance(self.stream, str | PathLike | None):
            raise ValueError(f"stream must be the path of a folder, got {self.stream!r}")
        if self.gradients and self.stream is not None:
            raise ValueError("gradients cannot pass through files: drop stream, or use torch.no_grad()")

    @property
    def is_local(self) -> bool:
        return self.executor is None and self.workers == 1

    def run(
        self,
        job: Callable[[Task], Columns],
        task: Callable[[Draws], Task],
        rows: Draws,
        batch_size: int,
        row_bytes: int,
        settings: Callable[[], Iterable[object]],
    ) -> dict[str, Tensor]:
        """Return the columns of all rows. Those that the folder holds already are not run again.

        Args:
            job: Turns a task into its rows. It is sent to the workers.
            task: Gives the inputs of a batch.
            rows: All rows of the call, from 0.
            settings: Gives all else that decides the rows, by which a folder is known again.
        """
        size, total = whole_number("batch_size", batch_size), rows.stop
        if self.stream is None:
            store: InMemory | OnDisk = InMemory(total, row_bytes, self.unit)
        else:
            store = OnDisk(total, row_bytes, self.stream, fingerprint(self.unit, rows, size, *settings()))
        starts = range(store.done, total, size)
        tasks = (task(Draws(rows.seed, start, min(start + size, total))) for start in starts)
        with closing(map_batches(job, tasks, self.workers, self.executor)) as batches:
            return dict(collect(store, batches, self.unit, self.progress))
