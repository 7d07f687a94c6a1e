"""The folder in which a run in regions keeps each finished task, so that a rerun does only the rest."""

import contextlib
import json
import struct
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from torchridge._errors import OtherWorkError
from torchridge._io.atomic import PARTIAL, atomic_file, atomic_text, write_error
from torchridge._pipeline.folder import conflict, manifest_of
from torchridge._web.regions.tasks import Arrays

WORK_VERSION = 1
_MANIFEST, _TASKS = "regions.json", "task-*.npz"


class KeptArrays:
    """An uncompressed .npz file, of which single rows can be read."""

    def __init__(self, path: Path) -> None:
        self._path, self._places = path, dict[str, tuple[int, tuple[int, ...], np.dtype]]()
        with zipfile.ZipFile(path) as archive, path.open("rb") as file:
            for member in archive.infolist():
                file.seek(member.header_offset + 26)  # The lengths of its name and of its extra field.
                file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
                np.lib.format.read_magic(file)
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                self._places[member.filename.removesuffix(".npy")] = file.tell(), shape, dtype

    def names(self, prefix: str) -> list[str]:
        return [name.removeprefix(prefix) for name in self._places if name.startswith(prefix)]

    def __getitem__(self, name: str) -> np.ndarray:
        offset, shape, dtype = self._places[name]
        return np.fromfile(self._path, dtype, int(np.prod(shape)), offset=offset).reshape(shape)

    def rows(self, name: str, index: np.ndarray) -> np.ndarray:
        offset, shape, dtype = self._places[name]
        if not len(index):
            return np.zeros((0, *shape[1:]), dtype)
        return np.asarray(np.memmap(self._path, dtype, "r", offset, shape)).take(index, 0)


class WorkFolder:
    def __init__(self, path: Path) -> None:
        self.path, self._manifest = path, path / _MANIFEST

    def claim(self, meta: dict[str, Any]) -> None:
        """Make the folder this run's, or check that it is already."""
        manifest = manifest_of(meta, WORK_VERSION)
        remedy = "give another --work, delete it, or give --overwrite to start again"
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(self.path, error) from error
        if not any(self.path.glob(_TASKS)):  # A run that failed before its first region left nothing to lose.
            with atomic_text(self._manifest, overwrite=True) as file:
                json.dump(manifest, file, indent=2)
            return
        if not self._manifest.exists():
            raise OtherWorkError(f"{self.path} holds regions but no {_MANIFEST}; {remedy}")
        if fault := conflict(self._manifest, manifest):
            raise OtherWorkError(f"{fault}; {remedy}")

    def find(self, stage: str, number: int) -> KeptArrays | None:
        """One that is absent or damaged is made anew."""
        try:
            with zipfile.ZipFile(path := self._place(stage, number)) as archive:
                return None if archive.testzip() else KeptArrays(path)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile, struct.error):
            return None

    def keep(self, stage: str, number: int, arrays: Arrays) -> KeptArrays:
        ordered: dict[str, Any] = {name: np.asarray(values, order="C") for name, values in arrays.items()}
        with atomic_file(path := self._place(stage, number), overwrite=True) as file:
            np.savez(file, **ordered)
        return KeptArrays(path)

    def clear(self) -> None:
        """Only its own files go. The manifest is last, so that a kill midway cannot leave regions of unknown origin."""
        for path in (*self.path.glob(_TASKS), *self.path.glob(f".*{PARTIAL}"), self._manifest):
            if not path.name.startswith(".") or path.name.startswith((".task-", f".{_MANIFEST}")):
                path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.path.rmdir()

    def _place(self, stage: str, number: int) -> Path:
        return self.path / _TASKS.replace("*", f"{stage}-{number:05d}")
