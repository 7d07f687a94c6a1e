"""A suite's folder: a manifest of its options, a result and a record for each catalogue, and one table of them all."""

import hashlib
import json
import os
from collections import Counter
from pathlib import Path
from typing import Any

from torchridge._errors import InputError
from torchridge._io.atomic import atomic_text, write_error
from torchridge._io.results.file import Result, check_version, write_result
from torchridge._options import flag

SUITE_VERSION = 1
_PACKED = (".gz", ".bz2", ".xz")


def names_of(paths: list[Path]) -> list[str]:
    """Their stems; or where those repeat, as in folders of like files, their paths below the folder that they share."""
    whole = [Path(os.path.abspath(path)) for path in paths]
    names = [(path.with_suffix("") if path.suffix in _PACKED else path).stem for path in whole]
    if len({name.lower() for name in names}) < len(names):
        root = os.path.commonpath([path.parent for path in whole])
        names = ["_".join(path.relative_to(root).parts) for path in whole]
    if repeated := [name for name, count in Counter(name.lower() for name in names).items() if count > 1]:
        raise InputError(
            f"two of the catalogues would both have the result {repeated[0]!r}; give each once, or rename one"
        )
    return names


def file_digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except OSError:  # Reading it will say why.
        return None


class SuiteFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.summary, self._manifest = path, path / "summary.ecsv", path / "suite.json"

    def result(self, name: str) -> Path:
        return self.path / "webs" / f"{name}.fits"

    def claim(self, options: dict[str, Any], overwrite: bool) -> None:
        """Make the folder this run's, or check that it is already."""
        manifest = {"format": SUITE_VERSION, "options": options}
        remedy = "choose another folder, or give --overwrite to start again"
        try:
            for part in ("webs", "records"):
                (self.path / part).mkdir(parents=True, exist_ok=True)
            if overwrite:  # The manifest goes last, so that a kill midway cannot adopt old results.
                records = list(self.path.glob("records/*.json"))
                results = [self.result(record.stem) for record in records]
                for stale in (*results, *records, self.summary, self._manifest):
                    stale.unlink(missing_ok=True)
        except OSError as error:
            raise write_error(self.path, error) from error
        if not self._manifest.exists():
            if not overwrite and (self.summary.exists() or any(self.path.glob("webs/*.fits"))):
                raise InputError(f"{self.path} holds results but no suite.json; {remedy}")
            with atomic_text(self._manifest, overwrite=False) as file:
                json.dump(manifest, file, indent=2)
            return
        try:
            old = json.loads(self._manifest.read_text(encoding="utf-8"))
            check_version(old["format"], SUITE_VERSION)
            before = dict(old["options"])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self._manifest} cannot be read ({error}); {remedy}") from error
        if changed := [name for name in sorted(before | options) if before.get(name) != options.get(name)]:
            changes = "; ".join(f"{flag(name)} was {before.get(name)}, and is {options.get(name)}" for name in changed)
            raise InputError(f"{self.path} was begun with other options ({changes}); {remedy}")

    def record(self, name: str) -> dict[str, Any] | None:
        """That of a catalogue which is finished."""
        try:
            record = json.loads(self._record(name).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return None
        return record if self.result(name).exists() else None

    def keep(self, name: str, result: Result, record: dict[str, Any]) -> None:
        write_result(result, self.result(name), overwrite=True)
        with atomic_text(self._record(name), overwrite=True) as file:
            json.dump(record, file)

    def _record(self, name: str) -> Path:
        return self.path / "records" / f"{name}.json"
