"""Cutting a catalogue into shells, and joining their results."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchridge._errors import InputError
from torchridge._io.catalog import Catalog, select
from torchridge._io.meaning.carried import add_carried
from torchridge._io.results.file import Result
from torchridge._io.results.tables import REFERENCES, TABLES, with_every_row
from torchridge._limits import MOST_SHELLS
from torchridge._options import ShellOptions
from torchridge._pipeline.inputs import Inputs
from torchridge._pipeline.photometric import REACH, chance_within

OUTSIDE = "outside --shell-edges"
_THICKNESS = 20.0  # Mpc


@dataclass(frozen=True)
class Shell:
    number: int
    redshifts: tuple[float, float]
    distances: tuple[float, float]
    galaxies: int


def cut_shells(inputs: Inputs, options: ShellOptions) -> list[Shell]:
    edges = _edges(inputs, options)
    distances, catalog, last = inputs.coordinates.distances, inputs.catalog, len(edges) - 2
    bounds = np.column_stack([edges[:-1], edges[1:]])
    if options.shell_overlap:  # Further shells begin part of the way through those that do not overlap.
        if last / (1 - options.shell_overlap) > MOST_SHELLS:
            raise InputError(f"that makes over the limit of {MOST_SHELLS:,} shells; lower --shell-overlap")
        first = np.append(np.arange(0, last - 1e-9, 1 - options.shell_overlap), last)
        bounds = np.interp(np.column_stack([first, first + 1]), np.arange(len(edges)), edges)
    counts = np.diff(np.searchsorted(np.sort(catalog.redshift), bounds))[:, 0].tolist()
    if catalog.redshift_error is not None:
        counts = [
            round(chance_within(catalog.redshift, catalog.redshift_error, (low, high)).sum()) for low, high in bounds
        ]
    rows = zip(bounds.tolist(), distances.comoving(bounds).tolist(), counts, strict=True)
    return [Shell(number, tuple(redshifts), tuple(mpc), count) for number, (redshifts, mpc, count) in enumerate(rows)]


def home_shell(redshift: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The number of the shell in which each redshift is deepest, or else -1."""
    place = np.searchsorted((np.asarray(high)[:-1] + np.asarray(low)[1:]) / 2, redshift, side="right")
    return np.where((redshift >= low[0]) & (redshift < high[-1]), place, -1)


def _edges(inputs: Inputs, options: ShellOptions) -> np.ndarray:
    """Regular shells count from redshift zero, or from the lower end of a cut."""
    if options.shell_edges:
        edges = np.array(options.shell_edges)
        if not 2 <= len(edges) <= MOST_SHELLS + 1 or edges[0] < 0 or (np.diff(edges) <= 0).any():
            raise InputError(f"--shell-edges must be 2 to {MOST_SHELLS + 1} ascending redshifts, none negative")
        return edges
    distances, redshift = inputs.coordinates.distances, inputs.catalog.redshift
    low, high = inputs.catalog._provenance.options.z_range or (0.0, math.inf)
    span = np.array([max(low, 0.0), redshift.min(), redshift.max()])
    step = options.shell_dz or options.shell_mpc or _THICKNESS
    origin, nearest, furthest = span if options.shell_dz else distances.comoving(span)
    if (furthest - nearest) / step > MOST_SHELLS:
        raise InputError(f"that makes over the limit of {MOST_SHELLS:,} shells; make them thicker, or give --z-range")
    # One spare shell at each end, so that rounding loses no galaxy.
    marks = origin + step * np.arange(max((nearest - origin) // step - 1, 0), (furthest - origin) // step + 3)
    edges = np.round(marks if options.shell_dz else distances.redshift(marks), 12)
    edges[0] = min(edges[0], span[1])
    first, last = np.searchsorted(edges, span[1:], side="right")
    return np.minimum(edges[first - 1 : last + 1], high)


def is_near(catalog: Catalog, low: float, high: float) -> np.ndarray:
    """Whether each galaxy may lie between these redshifts."""
    margin = 0 if catalog.redshift_error is None else REACH * catalog.redshift_error
    return (catalog.redshift >= low - margin) & (catalog.redshift < high + margin)


def shell_inputs(inputs: Inputs, shell: Shell) -> Inputs:
    """Randoms with redshifts are cut like the galaxies. Each shell has a seed of its own."""

    def inside(catalog: Catalog) -> Catalog:
        return select(catalog, is_near(catalog, *shell.redshifts), None)

    randoms = inputs.randoms if inputs.randoms is None or inputs.randoms.redshift is None else inside(inputs.randoms)
    seed = int(np.random.SeedSequence([inputs.options.seed, shell.number]).generate_state(1)[0])
    return replace(
        inputs,
        catalog=inside(inputs.catalog),
        randoms=randoms,
        options=replace(inputs.options, seed=seed),
        notes=(),
        alerts=(),
        shell=shell.redshifts,
    )


def join_shells(catalog: Catalog, shells: list[Shell], results: dict[int, Result], meta: dict[str, Any]) -> Result:
    """One catalogue, with nodes, filaments and voids numbered throughout. Each galaxy has the row of its home shell."""
    from astropy.table import Table, vstack

    listing = _listing(shells, results)
    home = home_shell(catalog.redshift, listing["Z_MIN"], listing["Z_MAX"])
    parts: dict[str, list[Any]] = {name: [] for name in TABLES}
    offsets = dict.fromkeys(REFERENCES.values(), 0)
    for number, result in sorted(results.items()):
        galaxies = result.tables["GALAXIES"]
        result.tables["GALAXIES"] = galaxies[home[np.searchsorted(catalog.row, galaxies["ROW"])] == number]
        for name, table in result.tables.items():
            if table.colnames:
                for column in set(REFERENCES) & set(table.colnames):
                    table[column][table[column] >= 0] += offsets[REFERENCES[column]]
                for column in ("SHELL", "Z_MIN", "Z_MAX", "D_MIN", "D_MAX", "BANDWIDTH", "BANDWIDTH_MPC"):
                    table[column] = listing[column][np.full(len(table), number)]
                parts[name].append(table)
        for name in offsets:
            offsets[name] += len(result.tables[name])
    tables = {name: vstack(each, join_type="inner") if each else Table() for name, each in parts.items()}
    tables["GALAXIES"], tables["SHELLS"] = with_every_row(tables["GALAXIES"], meta["rows"]), listing
    add_carried(tables["GALAXIES"], catalog._provenance.carried)
    facts = [result.meta["run"] for result in results.values()]
    run = {
        key: sum(each[key] for each in facts) if isinstance(value, int) else value for key, value in facts[0].items()
    }
    run |= {"galaxies": int(tables["GALAXIES"]["USED"].sum()), "kept": int(tables["GALAXIES"]["KEPT"].sum())}
    if beyond := int((home < 0).sum()):  # They weighed in some shell, but have no row of their own.
        meta = meta | {"dropped": meta["dropped"] | {OUTSIDE: meta["dropped"].get(OUTSIDE, 0) + beyond}}
    grouped = {"grouped": True} if any(result.meta.get("grouped") for result in results.values()) else {}
    return Result(tables, meta | grouped | {"shells": len(shells), "run": run})


def _listing(shells: list[Shell], results: dict[int, Result]) -> Any:
    from astropy.table import Table

    def fact(name: str) -> np.ndarray:
        return np.array(
            [np.ravel(results[shell.number].meta[name])[0] if shell.number in results else np.nan for shell in shells]
        )

    redshifts, distances = (
        np.array([shell.redshifts for shell in shells]),
        np.array([shell.distances for shell in shells]),
    )
    columns = {
        "SHELL": np.arange(len(shells)),
        "Z_MIN": redshifts[:, 0],
        "Z_MAX": redshifts[:, 1],
        "D_MIN": distances[:, 0],
        "D_MAX": distances[:, 1],
        "GALAXIES": np.array([shell.galaxies for shell in shells]),
        "SKIPPED": np.array([shell.number not in results for shell in shells]),
        "REDSHIFT": fact("redshift"),
        "BANDWIDTH": np.degrees(fact("bandwidth")),
        "BANDWIDTH_MPC": fact("bandwidth_mpc"),
    }
    return Table(columns, units={"D_MIN": "Mpc", "D_MAX": "Mpc", "BANDWIDTH": "deg", "BANDWIDTH_MPC": "Mpc"})
