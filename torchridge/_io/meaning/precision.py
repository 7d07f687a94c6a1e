"""What a table's names and other columns say of the precision of its redshifts."""

import re
from typing import NamedTuple

import numpy as np

from torchridge._errors import InputError
from torchridge._io.formats import names
from torchridge._io.meaning.table_columns import Columns

_PHOTOMETRIC = re.compile(
    r".*(phot|phz|bpz|dnf|eazy|redmagic|lephare).*|lp(z|zbest|zpdf)|z(ph|p|b|ml|ann|peak|mean|meansof)"
)
_ERROR_BEFORE, _ERROR_AFTER = "e|d|err|sig|sigma|unc", "e|err|error|sig|sigma|std|unc"
_LARGEST_ERROR = 1.0  # Anything beyond marks a failure, or is no error of a redshift.


class Precision(NamedTuple):
    column: str  # The label of the redshifts,
    is_photometric: bool  # and whether it names photometric ones.
    error_column: str = ""  # That of errors which no option named,
    error: float = 0.0  # and their median.


def _error_column(columns: Columns, redshift: int) -> int | None:
    """The one that is named as the error of these redshifts."""
    own = re.escape(columns.keys[redshift])
    pattern = re.compile(rf"({_ERROR_BEFORE})({own}|z)|({own}|z|redshift)({_ERROR_AFTER})")
    found = [index for index, key in enumerate(columns.keys) if index != redshift and pattern.fullmatch(key)]
    # A bare "z_err" beside another "z" is that one's, and may be a magnitude's.
    return next(
        (index for index in found if columns.keys[redshift] in columns.keys[index] or "z" not in columns.keys), None
    )


def precision_of(columns: Columns, redshift: int) -> Precision:
    is_photometric = bool(_PHOTOMETRIC.fullmatch(columns.keys[redshift]))
    is_photometric |= "redshift.phot" in columns.table.ucds.get(redshift, "").lower()
    precision = Precision(columns.label(redshift), is_photometric)
    if (index := _error_column(columns, redshift)) is None or names.speed_unit(columns.unit(index)):
        return precision
    try:
        errors = columns[index].numbers
    except InputError:  # Nobody asked for that column, so it may hold anything.
        return precision
    errors = errors[(errors >= 0) & (errors < _LARGEST_ERROR)]
    return (
        precision._replace(error_column=columns.label(index), error=float(np.median(errors)))
        if len(errors)
        else precision
    )
