"""A whole survey: each shell is saved as it finishes, so a rerun does only the rest."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torchridge._display import progress_bar
from torchridge._errors import InputError, SurveyError
from torchridge._geometry.geometries import Euclidean
from torchridge._io.catalog import select, with_errors, with_redshifts
from torchridge._io.coordinates import Comoving, Sky
from torchridge._io.results.file import Result, read_result, write_result
from torchridge._limits import FEWEST_GALAXIES
from torchridge._options import ClusterOptions, ShellOptions
from torchridge._pipeline.cluster import PATIENCE, dask_executor, lacks_workers, sent_once, worker_device
from torchridge._pipeline.folder import Folder
from torchridge._pipeline.inputs import Inputs, infer_footprint
from torchridge._pipeline.randoms import covered
from torchridge._pipeline.shells import OUTSIDE, Shell, cut_shells, is_near, join_shells, shell_inputs
from torchridge._pipeline.single import common_meta, run_single
from torchridge._pipeline.windows import with_window

_MOST_IN_FLIGHT = 256


def run_shells(
    inputs: Inputs,
    path: Path,
    options: ShellOptions,
    cluster: ClusterOptions,
    executor: Executor | None,
    overwrite: bool,
    progress: bool,
) -> Result:
    inputs, shells = _plan(inputs, options)
    wanted = [shell for shell in shells if shell.galaxies >= options.min_galaxies]
    if not wanted:
        most = max(shell.galaxies for shell in shells)
        raise InputError(
            f"too few galaxies: the fullest shell has {most}; make the shells thicker, or lower --min-galaxies"
        )
    meta, folder = common_meta(inputs, options), Folder(path)
    folder.claim(meta, overwrite)
    if folder.catalog.exists():
        finished = read_result(folder.catalog)
        if finished.meta["options"].get("carry") == meta["options"].get("carry"):  # Otherwise it is only joined again.
            return finished

    results = {}
    for shell in wanted:
        with contextlib.suppress(InputError):  # One that is absent or damaged is made anew.
            results[shell.number] = read_result(folder.shell(shell.number))
    pending = sorted((shell for shell in wanted if shell.number not in results), key=lambda shell: -shell.galaxies)
    if pending and inputs.footprint is None and inputs.options.footprint == "infer":
        inputs = replace(inputs, footprint=infer_footprint(inputs.catalog, inputs.coordinates, 0.0))
    failures = {}
    with contextlib.ExitStack() as stack:
        if pending and cluster != ClusterOptions():
            executor = stack.enter_context(dask_executor(cluster))
        update = stack.enter_context(progress_bar(progress, "shells", "shell"))
        for shell, outcome in stack.enter_context(contextlib.closing(_outcomes(inputs, pending, executor))):  # type: ignore[type-var]
            try:
                results[shell.number] = outcome()
            except Exception as error:  # Whatever it was, the other shells go on.
                failures[shell.number] = error
            else:
                write_result(results[shell.number], folder.shell(shell.number), overwrite=True)
            if update:
                update(len(results) + len(failures), len(wanted))
    if failures:
        raise SurveyError(failures, len(results)) from failures[min(failures)]
    result = with_window(join_shells(inputs.catalog, shells, results, meta), inputs)
    write_result(result, folder.catalog, overwrite=True)
    folder.tidy()
    return result


def run_shell(inputs: Inputs) -> Result:
    if inputs.randoms is not None and len(inputs.randoms) < max(FEWEST_GALAXIES, len(inputs.catalog) / 2):
        raise InputError(
            f"it has only {len(inputs.randoms)} randoms; give randoms that cover its redshifts, or that have none"
        )
    options = replace(inputs.options, device=worker_device(inputs.options.device))
    return run_single(replace(inputs, options=options), progress=False)


def _plan(inputs: Inputs, options: ShellOptions) -> tuple[Inputs, list[Shell]]:
    if not isinstance(inputs.coordinates, Sky) or inputs.catalog.positions is not None:
        raise InputError("a survey needs RA, Dec and redshift, and works on the sphere; use 'find' for a cone or a box")
    catalog = with_errors(with_redshifts(inputs.catalog, "a survey"))
    catalog = select(catalog, catalog.redshift > 0, "a redshift of 0 or less")
    if len(catalog) == 0:
        raise InputError("no galaxy has a positive redshift; check --redshift")
    if inputs.randoms is not None and inputs.randoms.redshift is not None:
        cone = Comoving(Euclidean(3), inputs.coordinates.cosmology)
        catalog = covered(
            catalog, cone.points(catalog), cone.points(cone.usable(inputs.randoms)), cone.ruler.periods, True
        )
    shells = cut_shells(replace(inputs, catalog=catalog), options)
    within = is_near(catalog, shells[0].redshifts[0], shells[-1].redshifts[1])
    return replace(inputs, catalog=select(catalog, within, OUTSIDE)), shells


def _outcomes(
    inputs: Inputs, shells: list[Shell], executor: Executor | None
) -> Iterator[tuple[Shell, Callable[[], Result]]]:
    """Each shell as it finishes, with a call that returns its result or raises its error."""
    if executor is None:
        yield from ((shell, partial(run_shell, shell_inputs(inputs, shell))) for shell in shells)
        return
    names = ["footprint", "start"] + ["randoms"] * (inputs.randoms is not None and inputs.randoms.redshift is None)
    common = sent_once(executor, {name: getattr(inputs, name) for name in names})
    blanks: dict[str, Any] = dict.fromkeys(names)
    waiting, running, is_told = shells[::-1], dict[Future[Result], Shell](), False
    try:
        while waiting or running:
            while waiting and len(running) < _MOST_IN_FLIGHT:
                shell = waiting.pop()
                running[executor.submit(_run_with, shell_inputs(replace(inputs, **blanks), shell), common)] = shell
            for future in (done := wait(running, PATIENCE, FIRST_COMPLETED).done):
                yield running.pop(future), future.result
            is_idle = not done and lacks_workers(executor)
            if is_idle and not is_told:
                warnings.warn(
                    "the cluster has no workers, so the survey waits; start some, or interrupt it", stacklevel=2
                )
            is_told = is_idle
    finally:
        for future in running:
            future.cancel()


def _run_with(inputs: Inputs, common: dict[str, Any]) -> Result:
    return run_shell(replace(inputs, **common))
