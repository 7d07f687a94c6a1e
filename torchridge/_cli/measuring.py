"""The commands that take a web, or its galaxies, to a paper's tables."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import torchridge as tr
from torchridge._cli.arguments import check_outputs, check_table_name, given_options, write_table
from torchridge._errors import InputError
from torchridge._options import CLASSIFY_GROUPS, MEASURE_GROUPS, flag

# The flags that only some kinds of measurement take.
_OWN_FLAGS = {
    "profile": ("values",),
    "density": ("randoms", "per_filament"),
    "alignment": ("values", "vector_frame"),
    "flow": ("values", "vector_frame"),
    "stack": ("field", "mask", "probes"),
}


def classify(arguments: Namespace) -> None:
    options, paths = given_options(arguments, CLASSIFY_GROUPS), _outputs(arguments, arguments.cube)
    found = tr.classify(arguments.catalog, arguments.scale, arguments.threshold, arguments.at, **options)
    figure = arguments.plot and found.plot(slab=arguments.slab, title=arguments.title)
    write_table(found, paths[0], arguments.overwrite)
    if arguments.cube:
        from torchridge._io.images import write_cube

        write_cube(found.cube, Path(arguments.cube), arguments.overwrite)
    _save(figure, arguments)
    if not arguments.quiet:
        print(found.summary())
        print(f"{'wrote':<10} {' and '.join(map(str, paths))}")


def measure(arguments: Namespace) -> None:
    options, paths, kind = given_options(arguments, MEASURE_GROUPS), _outputs(arguments), arguments.kind
    own = {name: value for names in _OWN_FLAGS.values() for name in names if (value := getattr(arguments, name))}
    if unwanted := sorted(set(own) - set(_OWN_FLAGS[kind])):
        raise InputError(f"{flag(unwanted[0])} is not for 'measure {kind}'; leave it out")
    if "values" in _OWN_FLAGS[kind] and not arguments.values:
        raise InputError(f"'measure {kind}' needs columns; name them with --values or --vectors")
    if arguments.per_filament and arguments.plot:
        raise InputError("--per-filament gives no profile to draw; leave out --plot")
    web = tr.read_web(arguments.web)
    if kind == "stack":
        table = web.stack(_map(arguments.catalog, own, options), arguments.bins, **own, **options)
    elif kind == "density":
        table = web.density_profile(arguments.catalog, arguments.bins, **own, **options)
    else:
        table = getattr(web, kind)(own.pop("values"), arguments.bins, catalog=arguments.catalog, **own, **options)
    figure = arguments.plot and table.plot(title=arguments.title)
    shown = table.copy()
    if not arguments.per_filament:
        for name, covariance in table._extra("covariances").items():
            table[f"{name}_COVARIANCE"] = covariance
        for column in shown.itercols():
            column.format = ".4g" if column.dtype.kind == "f" else None
        print("\n".join(shown.pformat(max_lines=60, max_width=-1)))
    write_table(table, paths[0], arguments.overwrite)
    _save(figure, arguments)
    print(f"wrote {' and '.join(map(str, paths))}")


def _map(path: str | None, own: dict[str, Any], options: dict[str, Any]) -> Any:
    """The flags that read it are taken out of the others."""
    from torchridge._io.maps import open_map
    from torchridge._options import MapOptions, ReadOptions, build
    from torchridge._pipeline.maps import alike

    if path is None:
        raise InputError("'measure stack' needs a map; give its file after the web's")
    reading = build(ReadOptions, {name: options.pop(name, None) for name in ("table", "frame", "missing")})
    image = open_map(path, reading, MapOptions(field=own.pop("field", None)))
    for note in image._notes:
        print(f"note: {note}")
    return image._with(mask=alike(own.pop("mask", None), image, "--mask"))


def _outputs(arguments: Namespace, *others: str | None) -> list[Path]:
    paths = check_outputs(arguments, arguments.output, *others, arguments.plot)
    check_table_name(paths[0])
    if arguments.plot:
        from torchridge._plot.figure import check_picture

        check_picture(paths[-1])
    return paths


def _save(figure: Any, arguments: Namespace) -> None:
    if figure:
        from torchridge._plot.figure import save

        save(figure, Path(arguments.plot), arguments.overwrite)
