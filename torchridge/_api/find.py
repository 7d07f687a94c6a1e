"""The whole recipe in one call."""

import os
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any, Unpack, overload

from torchridge._api.web import Web
from torchridge._errors import InputError
from torchridge._io.catalog import Catalog, alert, warn_of_missing
from torchridge._io.config import with_config
from torchridge._io.maps import catalogue_or_map
from torchridge._io.meaning.carried import add_carried
from torchridge._io.results.file import Result
from torchridge._io.results.tables import with_every_row
from torchridge._keywords import FindKeywords, SurveyKeywords
from torchridge._maps.map import Map
from torchridge._options import (
    FIND_GROUPS,
    SURVEY_GROUPS,
    ClusterOptions,
    MapOptions,
    ReadOptions,
    RecipeOptions,
    RegionOptions,
    ShellOptions,
    build,
    check_names,
)
from torchridge._pipeline.inputs import Inputs, gather_inputs
from torchridge._pipeline.maps import run_maps
from torchridge._pipeline.spread.regions import run_sample
from torchridge._pipeline.survey import run_shells
from torchridge._pipeline.windows import with_window
from torchridge._signatures import takes_options


@overload
def find_filaments(
    catalog: Map,
    *,
    config: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **options: Unpack[FindKeywords],
) -> Any: ...
@overload
def find_filaments(
    catalog: Any,
    *,
    weights: Any = None,
    executor: Executor | None = None,
    config: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **options: Unpack[FindKeywords],
) -> Web: ...
@takes_options(*FIND_GROUPS)
def find_filaments(
    catalog: Any,
    *,
    weights: Any = None,
    executor: Executor | None = None,
    config: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **options: Unpack[FindKeywords],
) -> Any:
    """Find the web of one sample: ridge points, nodes, filaments, the galaxies' places among them, and voids.

    The keywords are the flags of `torchridge find`, and None stands for the default. `geometry` may also be any
    geometry object, and `start`, `randoms`, `mask`, `selection` and `noise` may be in memory.

    Args:
        catalog: A `Catalog`, anything that `read_catalog` reads, or rows (n, D) of embedding coordinates. Or a `Map`,
            or a file that holds one.
        weights: (n,), one for each row, in place of a column.
        executor: Any `concurrent.futures` executor, to run regions side by side. By default they run one by one.
        config: A TOML file of options, which the keywords override.
        progress: Show bars on long work, in a terminal or a notebook. Elsewhere, write a line for each region.

    Returns:
        A `Web` or, for a batch of maps, a list of them.

    Raises:
        InputError: If the catalogue or an option cannot be used.

    Example:
        >>> mock = tr.mocks.cross(1000, centre=(180, 30))
        >>> web = tr.find_filaments(mock.points, geometry="sphere", bandwidth="3deg")
        >>> int(web.filaments["SIGNIFICANT"].sum())
        4
    """
    check_names(options, *FIND_GROUPS)
    values = with_config(config, options)
    reading, own = build(ReadOptions, values), build(MapOptions, values)
    regions, cluster = build(RegionOptions, values), cluster_of(values, executor)
    # Workers that only a config names were meant for a survey, unless it names regions too.
    is_split = bool(regions.regions or regions.memory or executor or options.get("workers") or options.get("scheduler"))
    is_remote = is_split and (executor is not None or cluster.scheduler is not None)
    if (
        inputs := catalogue_or_map(catalog, reading, own, partial(read_inputs, catalog, weights, values, is_remote))
    ) is None:
        if weights is not None:
            raise InputError("a map takes no weights; give it a mask or a noise map")
        if is_split:
            raise InputError(
                "a map is smoothed in slabs, and is not cut into regions; leave out --regions, --memory and workers"
            )
        found = run_maps(catalog, reading, build(RecipeOptions, values), own, progress)
        return [*map(Web, found)] if isinstance(found, list) else Web(found)
    _alert(inputs, catalog)
    return _reported(finished(run_sample(inputs, regions, cluster, executor, is_split, progress), inputs), catalog)


@takes_options(*SURVEY_GROUPS)
def run_survey(
    catalog: Any,
    folder: str | os.PathLike[str],
    *,
    executor: Executor | None = None,
    weights: Any = None,
    config: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Unpack[SurveyKeywords],
) -> Web:
    """Find the web of each shell of a catalogue, and join them in `folder`/catalog.fits. A rerun resumes.

    The keywords are the flags of `torchridge survey`, and None stands for the default.

    Args:
        catalog: A `Catalog` with redshifts, or anything that `read_catalog` reads.
        folder: Where each finished shell is kept. It is made if need be.
        executor: Any `concurrent.futures` executor, to run shells side by side. By default they run one by one.
        weights: (n,), one for each row, in place of a column.
        config: A TOML file of options, which the keywords override.
        overwrite: Discard what the folder holds of an earlier survey.
        progress: Show a bar of shells, in a terminal or a notebook.

    Returns:
        One `Web` of all the shells, each found on the sphere. Every table has the column `SHELL`.

    Raises:
        SurveyError: If any shell failed, once the others are saved.

    Example:
        >>> box = tr.mocks.voronoi_box(3000).points
        >>> galaxies = tr.mocks.survey_of_box(box, 100, (0.04, 0.06), ra=(150, 200), dec=(0, 40))
        >>> web = tr.run_survey(galaxies, "shells", shell_edges=[0.04, 0.05, 0.06])
        >>> web.shells["Z_MIN"].tolist()
        [0.04, 0.05]
    """
    check_names(options, *SURVEY_GROUPS)
    values = with_config(config, options)
    shells, cluster = build(ShellOptions, values), cluster_of(values, executor)
    inputs = read_inputs(
        catalog, weights, values, remote=executor is not None or cluster.scheduler is not None, in_shells=True
    )
    _alert(inputs, catalog)
    return _reported(run_shells(inputs, Path(folder), shells, cluster, executor, overwrite, progress), catalog)


def read_inputs(catalog: Any, weights: Any, values: dict[str, Any], remote: bool, in_shells: bool = False) -> Inputs:
    reading = build(ReadOptions, values)
    if weights is not None and (reading.weight or "none").lower() != "none":
        raise InputError("weights and a weight column exclude each other; give only one")
    return gather_inputs(catalog, weights, reading, build(RecipeOptions, values), remote, in_shells)


def cluster_of(values: dict[str, Any], executor: Executor | None) -> ClusterOptions:
    if (cluster := build(ClusterOptions, values)) != ClusterOptions() and executor is not None:
        raise InputError("an executor excludes workers and scheduler; give only one of them")
    return cluster


def finished(result: Result, inputs: Inputs) -> Result:
    """With its window, and with a row of GALAXIES for each of the source's."""
    result = with_window(result, inputs)
    galaxies = with_every_row(result.tables["GALAXIES"], result.meta["rows"])
    result.tables["GALAXIES"] = add_carried(galaxies, inputs.catalog._provenance.carried)
    return result


def _alert(inputs: Inputs, catalog: Any) -> None:
    told = catalog._provenance.alerts if isinstance(catalog, Catalog) else ()
    alert([text for text in inputs.alerts if text not in told], inputs.catalog._provenance.source, stacklevel=4)


def _reported(result: Result, catalog: Any) -> Web:
    """Warn of dropped rows, other than those of which `read_catalog` has warned, and of fingers that remain."""
    told = catalog.dropped if isinstance(catalog, Catalog) else {}
    dropped = {reason: count for reason, count in result.meta["dropped"].items() if reason not in told}
    warn_of_missing(dropped, result.meta["source"], stacklevel=4)
    if "pointing" in result.meta and result.meta["options"].get("compress_fingers"):
        alert([result.meta["pointing"]], result.meta["source"], stacklevel=4)
    return Web(result)
