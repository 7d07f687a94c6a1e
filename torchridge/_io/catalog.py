"""Catalogues in: what was read, and how it was understood."""

import hashlib
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from torchridge._display import Lines, as_html
from torchridge._errors import DroppedRowsWarning, InputError, InputWarning
from torchridge._geometry.sky import in_ra_range
from torchridge._io.formats.memory import from_object
from torchridge._io.formats.raw import RawTable
from torchridge._io.formats.sources import open_table, reading
from torchridge._io.meaning.carried import Carried
from torchridge._io.meaning.precision import Precision
from torchridge._io.meaning.repeats import find_repeats
from torchridge._io.meaning.understanding import understand
from torchridge._keywords import ReadKeywords
from torchridge._options import ReadOptions, build, check_names, flag
from torchridge._signatures import takes_options

_ARRAYS = ("ra", "dec", "redshift", "weight", "positions", "redshift_error")
_REPEATED = "a repeated position, under --unique"
_ASKED_FOR = ("outside", _REPEATED)


@dataclass(frozen=True)
class Provenance:
    source: str
    rows: int  # In the source, before any were dropped.
    options: ReadOptions = field(default_factory=ReadOptions)
    columns: dict[str, str] = field(default_factory=dict)  # Each part, with its column and unit.
    frame: str = ""
    unit: str = ""  # Of positions.
    box: tuple[float, ...] | None = None
    notes: tuple[str, ...] = ()
    alerts: tuple[str, ...] = ()  # Notes that are also warnings.
    carried: dict[str, Carried] = field(default_factory=dict)
    extra_units: dict[str, str] = field(default_factory=dict)
    precision: Precision | None = None  # Of redshifts whose errors no option names.
    weight_formula: str | None = None  # The option, or the name of the column that was found.
    cosmology: str | None = None  # That which the file states.
    repeats: int = 0  # Rows that are kept though they repeat another's position.

    @property
    def remarks(self) -> list[str]:
        """The notes, and one on any repeats."""
        repeated = (
            f"{self.repeats:,} rows repeat another's position; if a join made them, they can turn noise into "
            "filaments, and --unique drops them"
        )
        return [*self.notes, *[repeated] * bool(self.repeats)]


@dataclass(frozen=True, eq=False, repr=False)
class Catalog:
    """The usable rows of a catalogue, as float64 arrays. Make one with `read_catalog`.

    Attributes:
        ra, dec: (n,), in ICRS degrees, or None for a box.
        redshift: (n,). None if there is no such column, and NaN in rows that lack one.
        redshift_error: (n,), the Gaussian sigma. None unless its column was named, and NaN in rows that lack one.
        weight: (n,). None if there is no such column.
        positions: (n, D) for a box, otherwise None.
        row: (n,), each one's row in the source, counted from zero.
        dropped: How many rows were left out, for each reason.
    """

    ra: Any
    dec: Any
    redshift: Any
    weight: Any
    positions: Any
    row: np.ndarray
    dropped: dict[str, int]
    _provenance: Provenance
    redshift_error: Any = None
    _extra: dict[str, np.ndarray] = field(default_factory=dict)  # Further columns that a call asked for.

    @property
    def unit(self) -> str:
        """That of the positions, if the file states it, and otherwise empty."""
        return self._provenance.unit

    @property
    def box(self) -> tuple[float, ...] | None:
        """The periodic side of each axis, if the file states them, and otherwise None."""
        return self._provenance.box

    def __len__(self) -> int:
        return len(self.row)

    def __repr__(self) -> str:
        return f"Catalog({len(self):,} rows of {', '.join(self._provenance.columns)} from {self._provenance.source!r})"

    def summary(self) -> str:
        """Say how the catalogue was understood, as `torchridge inspect` does.

        Returns:
            A few lines of text on its columns, units, frame and ranges, and the rows that were dropped.
        """
        heading, lines = self._understood()
        return "\n".join([heading, *(f"  {label:<9} {text}" for label, text in lines)])

    def _repr_html_(self) -> str:
        return as_html(*self._understood())

    def _understood(self) -> tuple[str, Lines]:
        about, lines = self._provenance, Lines()
        axes = {} if self.positions is None else dict(zip(about.columns, self.positions.T, strict=False))
        for part, origin in about.columns.items():
            values = axes[part] if part in axes else getattr(self, part)
            values = values[np.isfinite(values)]
            span = (
                f"{values.min():.6g} to {values.max():.6g}{' deg' * (part in ('ra', 'dec'))}"
                if len(values)
                else "no values"
            )
            lines.append((part, f"{span}, from {origin}"))
        if about.box:
            lines.append(("box", f"periodic, {' by '.join(f'{side:g}' for side in about.box)} {about.unit}".rstrip()))
        if about.cosmology:
            lines.append(("cosmology", about.cosmology))
        if about.frame:
            lines.append(("frame", about.frame + ", converted to ICRS" * (about.frame != "icrs")))
        if self.redshift is not None and (count := int(np.isnan(self.redshift).sum())):
            lines.append(("note", f"{count:,} rows lack a redshift, and are dropped only where one is needed"))
        lines += [("dropped", f"{count:,} rows: {reason}") for reason, count in self.dropped.items()]
        lines += [("note", note) for note in (*about.remarks, *about.alerts)]
        return f"{about.source}: {len(self):,} usable rows of {about.rows:,}", lines


@takes_options(ReadOptions)
def read_catalog(source: Any, **options: Unpack[ReadKeywords]) -> Catalog:
    """Read a catalogue, and work out which columns hold what. The keywords override each guess.

    Args:
        source: A file's name, an astropy Table, a SkyCoord, a DataFrame, a dictionary of columns, or rows (n, columns).

    Returns:
        A `Catalog` of the usable rows. Those with missing values are dropped, with a warning that counts them.

    Raises:
        InputError: If the source cannot be read, or could be understood in two ways.

    Example:
        >>> table = {"RAJ2000": [150.1, 151.7, 153.2], "DEJ2000": [2.2, 3.1, 1.4], "z": [0.051, 0.052, 0.09]}
        >>> catalog = tr.read_catalog(table, z_range=(0.05, 0.06))
        >>> catalog.ra
        array([150.1, 151.7])
    """
    check_names(options, ReadOptions)
    catalog = load_catalog(source, build(ReadOptions, options))
    warn_of_missing(catalog.dropped, catalog._provenance.source)
    alert(catalog._provenance.alerts, catalog._provenance.source)
    return catalog


def alert(alerts: Iterable[str], source: str, stacklevel: int = 3) -> None:
    for text in alerts:
        warnings.warn(f"{source}: {text}", InputWarning, stacklevel)


def warn_of_missing(dropped: dict[str, int], source: str, stacklevel: int = 3) -> None:
    """Cuts that the caller asked for need no warning."""
    if missing := {reason: count for reason, count in dropped.items() if not reason.startswith(_ASKED_FOR)}:
        reasons = ", ".join(f"{count} with {reason}" for reason, count in missing.items())
        warnings.warn(f"dropped {sum(missing.values())} rows of {source}: {reasons}", DroppedRowsWarning, stacklevel)


def load_catalog(source: Any, options: ReadOptions, flat: bool = False, extra: Mapping[str, str] = {}) -> Catalog:
    """`flat` prefers Cartesian columns to angles. `extra` says what further columns of numbers are wanted for."""
    if isinstance(source, Catalog):
        if lacking := [name for name in extra if name not in source._extra]:
            raise InputError(f"the catalogue was read without the column {lacking[0]!r}; give its file, or the values")
        return _cut(_read_again(source, options), options)
    if not isinstance(source, str | os.PathLike):
        return _from_table(from_object(source), f"<{type(source).__name__}>", options, flat, extra)
    with reading(Path(source)) as path:
        return _from_table(open_table(path, Path(source), options), os.fspath(source), options, flat, extra)


def _read_again(catalog: Catalog, options: ReadOptions) -> Catalog:
    """It takes further cuts, the options with which it was read, and the loss of its weights."""
    about, defaults = catalog._provenance, ReadOptions()
    given = {
        name: value
        for name, value in vars(options).items()
        if value not in (vars(defaults)[name], vars(about.options)[name])
    }
    is_unweighted = given.get("weight", "").lower() == "none"
    if changed := sorted(set(given) - {"ra_range", "dec_range", "z_range", "unique", *["weight"] * is_unweighted}):
        raise InputError(
            f"the catalogue is already read, and not with this {flag(changed[0])}; give that to read_catalog"
        )
    columns = {part: text for part, text in about.columns.items() if not (is_unweighted and part == "weight")}
    about = replace(about, options=replace(about.options, **given), columns=columns)
    return replace(catalog, weight=None if is_unweighted else catalog.weight, _provenance=about)


def select(catalog: Catalog, keep: np.ndarray, reason: str | None) -> Catalog:
    """The rows to keep, with the others counted under `reason`."""
    if keep.all():
        return catalog
    arrays = {name: values[keep] for name in (*_ARRAYS, "row") if (values := getattr(catalog, name)) is not None}
    dropped = {reason: catalog.dropped.get(reason, 0) + int((~keep).sum())} if reason else {}
    extra = {name: values[keep] for name, values in catalog._extra.items()}
    return replace(catalog, **arrays, _extra=extra, dropped=catalog.dropped | dropped)


def weights_of(catalog: Catalog) -> np.ndarray:
    return np.broadcast_to(1.0, len(catalog)) if catalog.weight is None else catalog.weight


def digest(catalog: Catalog) -> str:
    """A fingerprint of the values, whatever file held them."""
    total = hashlib.sha256()
    for name in (*_ARRAYS, "row"):
        if (values := getattr(catalog, name)) is not None:
            total.update(name.encode())
            total.update(np.ascontiguousarray(values, dtype="<f8").data)
    return total.hexdigest()[:32]


def _from_table(table: RawTable, source: str, options: ReadOptions, flat: bool, extra: Mapping[str, str]) -> Catalog:
    found = understand(table, options, flat, extra)
    rows = len(found.is_placed)
    about = Provenance(
        source,
        rows,
        options,
        found.origins,
        found.frame,
        found.unit,
        found.box,
        tuple(table.notes),
        tuple(table.alerts),
        found.carried,
        found.extra_units,
        found.precision,
        found.weight_formula,
        table.cosmology,
    )
    arrays: dict[str, Any] = dict.fromkeys(_ARRAYS) | found.arrays
    catalog = Catalog(**arrays, row=np.arange(rows), dropped={}, _provenance=about, _extra=found.extra)
    if found.passes is not None:
        catalog = select(catalog, found.passes != 0, "outside --where")
        catalog = select(catalog, ~np.isnan(found.passes[catalog.row]), "a missing value in --where")
    catalog = select(catalog, found.is_placed[catalog.row], "a missing position")
    if catalog.weight is not None:
        catalog = select(catalog, np.isfinite(catalog.weight), "a missing weight")
    return _cut(catalog, options)


def with_redshifts(catalog: Catalog, purpose: str) -> Catalog:
    if catalog.redshift is None:
        raise InputError(
            f"{purpose} needs redshifts, but no column of them was found; name it with --redshift or --velocity"
        )
    return select(catalog, np.isfinite(catalog.redshift), "a missing redshift")


def with_errors(catalog: Catalog) -> Catalog:
    """The rows that have a redshift error, if any have."""
    errors = catalog.redshift_error
    return catalog if errors is None else select(catalog, np.isfinite(errors), "a missing redshift error")


def _cut(catalog: Catalog, options: ReadOptions) -> Catalog:
    if catalog.ra is None and (options.ra_range or options.dec_range):
        raise InputError("the catalogue has positions, not angles; leave out --ra-range and --dec-range")
    if options.ra_range:
        catalog = select(catalog, in_ra_range(catalog.ra, *options.ra_range), "outside --ra-range")
    if options.dec_range:
        low, high = options.dec_range
        catalog = select(catalog, (catalog.dec >= low) & (catalog.dec <= high), "outside --dec-range")
    if options.z_range:
        (low, high), catalog = options.z_range, with_redshifts(catalog, "--z-range")
        catalog = select(catalog, (catalog.redshift >= low) & (catalog.redshift < high), "outside --z-range")
    if len(catalog) == 0:
        reasons = ", ".join(f"{count} {reason}" for reason, count in catalog.dropped.items())
        raise InputError(f"no usable row is left ({reasons}); check the columns and the cuts")
    axes = [catalog.ra, catalog.dec] if catalog.positions is None else list(catalog.positions.T)
    is_repeat = find_repeats(axes, catalog.redshift)
    if options.unique:
        catalog = select(catalog, ~is_repeat, _REPEATED)
    return replace(
        catalog, _provenance=replace(catalog._provenance, repeats=0 if options.unique else int(is_repeat.sum()))
    )
