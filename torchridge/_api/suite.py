"""Many catalogues in one call."""

import contextlib
import os
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np
import torch

from torchridge._api.find import cluster_of, finished, read_inputs
from torchridge._display import log_line, progress_bar
from torchridge._errors import InputError, InputWarning
from torchridge._io.atomic import atomic_text
from torchridge._io.catalog import alert, warn_of_missing
from torchridge._io.config import with_config
from torchridge._io.results.file import Result
from torchridge._io.results.tables import underdense
from torchridge._keywords import SuiteKeywords
from torchridge._options import (
    PATH_OPTIONS,
    SUITE_GROUPS,
    ClusterOptions,
    ReadOptions,
    RecipeOptions,
    build,
    check_names,
    is_word,
)
from torchridge._parsing import measure, several
from torchridge._pipeline.bandwidths import bandwidth_from_text
from torchridge._pipeline.cluster import dask_executor, worker_device
from torchridge._pipeline.inputs import Inputs, name_of, plain_options
from torchridge._pipeline.single import run_single
from torchridge._pipeline.spread.running import outcomes
from torchridge._pipeline.spread.suite_folder import SuiteFolder, file_digest, names_of
from torchridge._signatures import takes_options

_COUNTS = ("GALAXIES", "DROPPED", "FILAMENTS", "NODES", "VOIDS")
_FREE_OPTIONS = ("device", "backend", "bootstrap_batch")


class _Wanted(NamedTuple):
    options: dict[str, Any]
    statistics: tuple[str, ...]


class _Found(NamedTuple):
    result: Result
    record: dict[str, Any]
    alerts: tuple[str, ...]


@takes_options(*SUITE_GROUPS)
def run_suite(
    catalogs: Iterable[str | os.PathLike[str]],
    folder: str | os.PathLike[str],
    *,
    statistics: Any = None,
    executor: Executor | None = None,
    config: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Unpack[SuiteKeywords],
) -> Any:
    """Find the web of each of many catalogues, as in a suite of simulations. A rerun resumes.

    A catalogue that fails is named in a warning and in the table, and the others go on.

    Args:
        catalogs: Their files, which any workers must be able to read.
        folder: It gets `webs/NAME.fits` for each, and `summary.ecsv`. It is made if need be.
        statistics: Bandwidths, as numbers or with units, at which to add each catalogue's `nn.WebStatistics`.
        executor: Any `concurrent.futures` executor, to run catalogues side by side. By default they run one by one.
        config: A TOML file of options, which the keywords override.
        overwrite: Discard what the folder holds of an earlier suite.
        progress: Show a bar of catalogues in a terminal or a notebook, and elsewhere a line for each.

    Returns:
        That table, with one row for each catalogue: `NAME`, `SOURCE` and any `ERROR`; the numbers of `GALAXIES`, of
        `DROPPED` rows, of significant `FILAMENTS`, of `NODES` and of `VOIDS`; and the `BANDWIDTH` and the significant
        `LENGTH`. `STATISTICS` is (catalogues, values), and `meta["statistics"]` names the values.
    """
    check_names(options, *SUITE_GROUPS)
    values = with_config(config, options)
    is_one = isinstance(catalogs, str | os.PathLike)
    if is_one or not (given := list(catalogs)) or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError("a suite is a list of files; give their paths, or one catalogue to find_filaments")
    try:
        wanted = _Wanted(values, () if statistics is None else several(measure)(statistics))
    except ValueError as error:
        raise InputError(f"--statistics must be bandwidths, each {error}") from None
    paths, place, cluster = [Path(path) for path in given], SuiteFolder(Path(folder)), cluster_of(values, executor)
    names = names_of(paths)
    if clash := [
        path for path, name in zip(paths, names, strict=True) if path.resolve() == place.result(name).resolve()
    ]:
        raise InputError(f"{clash[0]} would be replaced by its own result; choose another folder")
    place.claim(_deciding(wanted), overwrite)

    records, digests, pending = dict[int, dict[str, Any]](), list(map(file_digest, paths)), {}
    for number, (path, name) in enumerate(zip(paths, names, strict=True)):
        if (record := place.record(name)) is None:
            pending[number] = path.absolute
        elif record["digest"] == digests[number]:
            records[number] = record
        else:
            records[number] = {
                "ERROR": f"{path} is not the file that gave {place.result(name)}; delete that to find it anew"
            }
    with contextlib.ExitStack() as stack:
        if pending and cluster != ClusterOptions():
            executor = stack.enter_context(dask_executor(cluster))
        update = stack.enter_context(progress_bar(progress, "catalogues", "catalogue"))
        for number, outcome in stack.enter_context(contextlib.closing(outcomes(executor, _find, wanted, pending))):
            try:
                found, seconds = outcome()
            except Exception as error:  # Whatever it was, the others go on.
                reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
                records[number] = {"ERROR": " ".join(reason.split())}
            else:
                records[number] = found.record | {"digest": digests[number]}
                place.keep(names[number], found.result, records[number])
                alert(found.alerts, os.fspath(paths[number]))
                warn_of_missing(found.result.meta["dropped"], os.fspath(paths[number]))
                log_line(progress, f"{names[number]} took {seconds:.1f} s; {len(records)} of {len(paths)} are done")
            if update:
                update(len(records), len(paths))
    table = _summary(names, paths, [records[number] for number in range(len(paths))])
    with atomic_text(place.summary, overwrite=True) as file:
        table.write(file, format="ascii.ecsv")
    for row in table[table["ERROR"] != ""]:
        warnings.warn(f"{row['SOURCE']} has no result: {row['ERROR']}", InputWarning, stacklevel=2)
    return table


def _deciding(wanted: _Wanted) -> dict[str, Any]:
    """The options that decide the answers. Files that they name count by their content."""
    recipe = build(RecipeOptions, wanted.options)
    said = plain_options(build(ReadOptions, wanted.options), recipe) | {"statistics": list(wanted.statistics)}
    for name in set(said) & set(PATH_OPTIONS):
        is_file = isinstance(said[name], str | os.PathLike) and not is_word(name, said[name])
        said[name] = file_digest(Path(said[name])) if is_file else name_of(getattr(recipe, name))
    plain = {
        name: value if isinstance(value, str | int | float | list | None) else repr(value)
        for name, value in said.items()
    }
    return {name: value for name, value in plain.items() if name not in _FREE_OPTIONS}


def _find(wanted: _Wanted, path: Path) -> _Found:
    device = worker_device(build(RecipeOptions, wanted.options).device)
    inputs = read_inputs(path, None, wanted.options | {"device": device}, remote=False)
    result = finished(run_single(inputs, progress=False), inputs)
    filaments, meta = result.tables["FILAMENTS"], result.meta
    lengths = (
        np.asarray(filaments["LENGTH"])[np.asarray(filaments["SIGNIFICANT"])] if filaments.colnames else np.zeros(0)
    )
    counts = (
        meta["run"]["galaxies"],
        sum(meta["dropped"].values()),
        len(lengths),
        len(result.tables["NODES"]),
        len(underdense(result.tables["VOIDS"])),
    )
    record: dict[str, Any] = dict(zip(_COUNTS, counts, strict=True))
    bandwidth = (
        meta["bandwidth_mpc"][0]
        if meta["geometry"] == "cone"
        else meta["bandwidth"][0] * inputs.coordinates.length_factor
    )
    record |= {"BANDWIDTH": bandwidth, "LENGTH": float(lengths.sum())}
    return _Found(
        result,
        record | (_statistics(inputs, wanted.statistics, meta["redshift"]) if wanted.statistics else {}),
        inputs.alerts,
    )


def _statistics(inputs: Inputs, texts: tuple[str, ...], redshift: float | None) -> dict[str, Any]:
    from torchridge._compute.device import moved, resolve_device
    from torchridge.nn import WebStatistics

    coordinates, catalog, device = inputs.coordinates, inputs.catalog, resolve_device(inputs.options.device)
    widths = [bandwidth_from_text((text,), coordinates, redshift, [])[0] for text in texts]
    layer = WebStatistics(widths, coordinates.geometry, dtype=getattr(torch, inputs.options.dtype))
    points, weights = (
        own if own is None else moved(torch.tensor(own), device)
        for own in (coordinates.points(catalog), catalog.weight)
    )
    each = layer.out_features // len(texts)
    labels = [f"{name.partition('@')[0]}@{texts[place // each]}" for place, name in enumerate(layer.feature_names)]
    with torch.no_grad():
        return {"STATISTICS": layer(points, weights).tolist(), "names": labels}


def _summary(names: list[str], paths: list[Path], records: list[dict[str, Any]]) -> Any:
    from astropy.table import Table

    table = Table({"NAME": names, "SOURCE": list(map(os.fspath, paths))})
    for name, blank in (dict.fromkeys(_COUNTS, -1) | {"BANDWIDTH": np.nan, "LENGTH": np.nan, "ERROR": ""}).items():
        table[name] = [record.get(name, blank) for record in records]
    if labels := next((record["names"] for record in records if "names" in record), None):
        table["STATISTICS"] = [record.get("STATISTICS", [np.nan] * len(labels)) for record in records]
        table.meta["statistics"] = labels
    return table
