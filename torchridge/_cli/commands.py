"""Each command calls the library and shows the result. Heavy imports wait until the arguments have passed."""

import time
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torchridge as tr
from torchridge._cli.arguments import check_outputs, check_table_name, given_options, write_table
from torchridge._errors import InputError, OtherWorkError
from torchridge._io.atomic import write_error
from torchridge._options import SUITE_GROUPS, MapOptions, ReadOptions, build, flag, names


def demo(arguments: Namespace) -> None:
    if arguments.seed < 0:
        raise InputError(f"--seed must be 0 or more, not {arguments.seed}")
    folder = Path(arguments.output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(folder, error) from error
    result, picture = check_outputs(arguments, folder / "web.fits", folder / "web.png")
    mock = tr.mocks.voronoi_sky(seed=arguments.seed)
    web = tr.find_filaments(mock.points, geometry=mock.geometry, device=arguments.device, progress=True)
    web.write(result, arguments.overwrite)
    web.plot(picture, title="A mock Voronoi web and the filaments found in it", overwrite=arguments.overwrite)
    found = web.points("curves")[web.curves["SIGNIFICANT"].tolist()]
    covered, false = (
        float(metric(found, mock.truth, web.bandwidth, mock.geometry))
        for metric in (tr.metrics.true_positive_coverage, tr.metrics.false_positive_coverage)
    )
    print(web.summary())
    print(
        f"{'truth':<10} {covered:.1%} of it is within a bandwidth of a significant filament; "
        f"{false:.1%} of those is false"
    )
    print(f"{'wrote':<10} {result} and {picture}")


def find(arguments: Namespace) -> None:
    began, options, output = time.perf_counter(), given_options(arguments), Path(arguments.output)
    if len(arguments.catalog) > 1 or arguments.statistics or (output / "suite.json").exists():
        return _suite(arguments, options)
    (arguments.catalog,) = arguments.catalog
    result, *picture = check_outputs(arguments, output, arguments.plot)
    _check_picture(picture)
    from torchridge._io.config import with_config
    from torchridge._pipeline.spread.work_folder import WorkFolder

    named = with_config(arguments.config, options).get("work")
    work = WorkFolder(Path(named or f"{result}.regions"))
    settings = {"config": arguments.config, "progress": not arguments.quiet} | options | {"work": work.path}
    with _summarised(arguments):
        try:
            web = tr.find_filaments(arguments.catalog, **settings)
        except OtherWorkError:
            if not arguments.overwrite:
                raise
            work.clear()
            web = tr.find_filaments(arguments.catalog, **settings)
    web.write(result, arguments.overwrite)
    if not named and "regions" in web.meta["options"]:
        work.clear()
    _finish(arguments, web, result, picture, began)


def _suite(arguments: Namespace, options: dict[str, Any]) -> None:
    began, folder = time.perf_counter(), Path(arguments.output)
    if folder.suffix.lower() in (".fits", ".gz") or folder.is_file():
        raise InputError(f"many catalogues, or --statistics, need a folder and not the file {folder}; name one with -o")
    if unwanted := ["plot"] * bool(arguments.plot) + sorted(set(options) - set(names(*SUITE_GROUPS))):
        raise InputError(f"{flag(unwanted[0])} is for one catalogue or map; leave it out, or give them one by one")
    settings = {"config": arguments.config, "overwrite": arguments.overwrite, "progress": not arguments.quiet}
    table = tr.run_suite(arguments.catalog, folder, statistics=arguments.statistics, **settings, **options)
    failed = table["SOURCE"][table["ERROR"] != ""].tolist()
    if not arguments.quiet:
        print(f"{'catalogues':<10} {len(table) - len(failed):,} of {len(table):,} have a web in {folder / 'webs'}")
        print(f"{'wrote':<10} {folder / 'summary.ecsv'} in {time.perf_counter() - began:.1f} s")
    if failed:
        raise InputError(
            f"{', '.join(failed[:5])}{', ...' * (len(failed) > 5)} failed; mend them, and run again to retry"
        )


def survey(arguments: Namespace) -> None:
    began, options, folder = time.perf_counter(), given_options(arguments), Path(arguments.output)
    picture = [Path(arguments.plot)] if arguments.plot else []
    if picture and (folder.exists() or picture[0].absolute().parent != folder.absolute()):
        check_outputs(arguments, arguments.plot)
    _check_picture(picture)
    with _summarised(arguments):
        web = tr.run_survey(
            arguments.catalog,
            folder,
            config=arguments.config,
            overwrite=arguments.overwrite,
            progress=not arguments.quiet,
            **options,
        )
    _finish(arguments, web, folder / "catalog.fits", picture, began)


def inspect(arguments: Namespace) -> None:
    options = given_options(arguments)
    from torchridge._io.catalog import load_catalog
    from torchridge._io.config import with_config
    from torchridge._io.maps import catalogue_or_map, open_map

    values = with_config(arguments.config, options)
    flat = values.get("box", "none") != "none" or values.get("geometry") == "flat"
    source, reading, own = arguments.catalog, build(ReadOptions, values), build(MapOptions, values)
    understood = catalogue_or_map(source, reading, own, lambda: load_catalog(source, reading, flat))
    print((open_map(source, reading, own) if understood is None else understood).summary())


def plot(arguments: Namespace) -> None:
    (picture,) = check_outputs(arguments, arguments.output)
    _check_picture([picture])
    web, settings = tr.read_web(arguments.web), {"title": arguments.title, "overwrite": arguments.overwrite}
    if not arguments.bandwidth_curve:
        web.plot(picture, shell=arguments.shell, slab=arguments.slab, fingers=arguments.fingers, **settings)
    elif arguments.shell is None and arguments.slab is None and not arguments.fingers:
        web.plot_bandwidth(picture, **settings)
    else:
        raise InputError("--bandwidth-curve draws no web; leave out --shell, --slab and --fingers")
    print(f"wrote {picture}")


def export(arguments: Namespace) -> None:
    (path,) = check_outputs(arguments, arguments.output)
    tr.read_web(arguments.web).export(path, arguments.table, arguments.overwrite)
    print(f"wrote {path}")


def nearest(arguments: Namespace) -> None:
    _query(arguments, "nearest")


def connectivity(arguments: Namespace) -> None:
    _query(arguments, "connectivity", arguments.radius)


def _query(arguments: Namespace, method: str, *settings: Any) -> None:
    options, (path,) = given_options(arguments), check_outputs(arguments, arguments.output)
    check_table_name(path)
    table = getattr(tr.read_web(arguments.web), method)(
        arguments.catalog, *settings, anywhere=arguments.anywhere, **options
    )
    write_table(table, path, arguments.overwrite)
    print(f"wrote {path}")


def selftest(arguments: Namespace) -> int:
    from torchridge._api.selftest import run_selftest

    return 0 if run_selftest(arguments.device, print) else 1


def _check_picture(picture: list[Path]) -> None:
    for path in picture:
        from torchridge._plot.page import is_page, plotly_script

        if is_page(path):
            plotly_script()
        else:
            from torchridge._plot.figure import check_picture

            check_picture(path)


def _summarised(arguments: Namespace) -> Any:
    """The summary counts dropped rows, so the library's warning is needed only without it."""
    return warnings.catch_warnings(action=None if arguments.quiet else "ignore", category=tr.DroppedRowsWarning)


def _finish(arguments: Namespace, web: Any, result: Path, picture: list[Path], began: float) -> None:
    for path in picture:
        web.plot(path, overwrite=arguments.overwrite)
    if not arguments.quiet:
        print(web.summary())
        print(f"{'wrote':<10} {' and '.join(map(str, [result, *picture]))} in {time.perf_counter() - began:.1f} s")
