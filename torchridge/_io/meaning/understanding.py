"""From a raw table to positions, redshifts and weights in known units."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from torchridge._errors import InputError
from torchridge._io.formats.raw import RawTable
from torchridge._io.meaning.carried import Carried, carry
from torchridge._io.meaning.convert import cleaned, redshift_errors, redshifts, sky_position
from torchridge._io.meaning.expressions import Expression
from torchridge._io.meaning.precision import Precision, precision_of
from torchridge._io.meaning.roles import Roles, find_roles
from torchridge._io.meaning.table_columns import Columns
from torchridge._options import ReadOptions

RADIUS = "the radius"


@dataclass
class Understood:
    """Arrays have all of the table's rows."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # By the names of a catalogue's attributes.
    origins: dict[str, str] = field(default_factory=dict)  # Each part, with its column and unit.
    frame: str = ""
    unit: str = ""
    box: tuple[float, ...] | None = None
    passes: np.ndarray | None = None  # The cut: 0 where it fails, and NaN where it lacks a value.
    carried: dict[str, Carried] = field(default_factory=dict)
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    extra_units: dict[str, str] = field(default_factory=dict)
    precision: Precision | None = None
    weight_formula: str | None = None

    @property
    def is_placed(self) -> np.ndarray:
        return np.isfinite(self.arrays["ra"]) if "ra" in self.arrays else np.isfinite(self.arrays["positions"]).all(1)

    def note(self, part: str, columns: Columns, index: int, unit: str) -> None:
        self.origins[part] = f"column {columns.label(index)}" + f" in {unit}" * bool(unit)


def understand(table: RawTable, options: ReadOptions, flat: bool, extra: Mapping[str, str]) -> Understood:
    columns, found = Columns(table), Understood()
    cut = Expression(options.where, columns, "--where") if options.where else None
    if cut and not cut.is_test:
        raise InputError(f"--where must compare something, as 'mass > 1e11' does, and {options.where!r} does not")
    further = {name: columns.vector(name, purpose) for name, purpose in extra.items()}
    columns.expected |= {index for indices in further.values() for index in indices}
    roles = find_roles(columns, options, flat)
    if len(columns[(roles.angles or roles.positions)[0]].numbers) == 0:
        raise InputError("it is empty: the table has no rows; check the query that made it")
    found.carried = carry(columns, options.carry or (), table.notes)
    if cut:
        found.passes = cut(options.missing or ())
        columns.hide(~(np.abs(found.passes) > 0))
    if roles.angles:
        _read_sky(found, columns, roles.angles, roles, options)
    else:
        _read_positions(found, columns, roles.positions, options)
    if options.redshift_error and roles.redshift is None:
        raise InputError("--redshift-error needs redshifts too; name them with --redshift or --velocity")
    if roles.weight is not None:
        _read_weights(found, columns, roles.weight, options)
    for name, indices in further.items():
        parts = [
            cleaned(columns[index].numbers, "weight" if extra[name] == RADIUS else "value", options)
            for index in indices
        ]
        found.extra[name] = parts[0] if len(parts) == 1 else np.column_stack(parts)
        found.extra_units[name] = columns.unit(indices[0])
    return found


def _read_sky(found: Understood, columns: Columns, angles: tuple[int, int], roles: Roles, options: ReadOptions) -> None:
    found.arrays["ra"], found.arrays["dec"], units, frame = sky_position(columns, angles, roles.frame, options)
    found.frame = str(frame)
    for part, index, unit in zip(("ra", "dec"), angles, units, strict=True):
        found.note(part, columns, index, unit + " (sexagesimal)" * bool(columns[index].notation))
    if roles.redshift is not None:
        found.arrays["redshift"], unit = redshifts(columns, roles.redshift, roles.is_velocity, options)
        found.note("redshift", columns, roles.redshift, unit)
        if not (roles.is_velocity or options.redshift_error):
            found.precision = precision_of(columns, roles.redshift)
        if options.redshift_error:
            index = columns.given(options.redshift_error, "--redshift-error")
            found.arrays["redshift_error"], unit = redshift_errors(columns, index, unit, options)
            found.note("redshift_error", columns, index, unit)


def _read_positions(found: Understood, columns: Columns, indices: list[int], options: ReadOptions) -> None:
    found.arrays["positions"] = np.column_stack(
        [cleaned(columns[index].numbers, "position", options) for index in indices]
    )
    if len(units := {columns.unit(index) for index in indices} - {""}) > 1:
        raise InputError(f"the positions have unlike units, {' and '.join(sorted(units))}; convert them to one")
    found.unit = "".join(units) or columns.table.length_unit
    for axis, index in enumerate(indices):
        found.note("xyz"[axis] if len(indices) <= 3 else f"x{axis + 1}", columns, index, found.unit)
    if (box := columns.table.box) and (len(set(box)) == 1 or len(box) == len(indices)):
        found.box = box if len(box) == len(indices) else box[:1] * len(indices)


def _read_weights(found: Understood, columns: Columns, index: int, options: ReadOptions) -> None:
    found.arrays["weight"] = weight = cleaned(columns[index].numbers, "weight", options)
    found.weight_formula = columns.table.names[index] if columns.table.named else None
    found.note("weight", columns, index, "" if columns.is_derived(index) else columns.unit(index))
    if (negative := weight < 0).any():
        raise InputError(
            f"{negative.sum()} weights in {columns.label(index)} are negative, as {weight[negative][0]:g} "
            f"in row {negative.argmax()}; mend them, or give --missing or --weight none"
        )
