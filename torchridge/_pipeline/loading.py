"""Catalogues from whatever a call was given: the main one, and the starts and randoms that go with it."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchridge._errors import InputError, NoColumnError
from torchridge._geometry.arrays import as_float_tensor, to_numpy
from torchridge._io.catalog import Catalog, load_catalog
from torchridge._options import ReadOptions


def is_plain(source: Any) -> bool:
    """Whether it is rows of numbers, without names."""
    return isinstance(source, torch.Tensor | list | tuple) or (
        isinstance(source, np.ndarray) and not source.dtype.names
    )


def plain_rows(source: Any) -> np.ndarray:
    return source if isinstance(source, np.ndarray) else to_numpy(as_float_tensor(source, "the catalogue").detach())


def load_any(source: Any, reading: ReadOptions, flat: bool, extra: Mapping[str, str] = {}) -> Catalog:
    """A plain array holds embedding coordinates, unless the options name its columns."""
    if is_plain(source) and not (reading.ra or reading.positions):
        width = as_float_tensor(source[:1], "the catalogue").shape[-1]
        columns = tuple(str(number + 1) for number in range(width) if str(number + 1) != reading.weight)
        catalog = load_catalog(source, replace(reading, positions=columns), extra=extra)
        return replace(catalog, _provenance=replace(catalog._provenance, options=reading))
    return load_catalog(source, reading, flat, extra)


def load_companion(source: Any, reading: ReadOptions, flat: bool, own: ReadOptions | None = None) -> Catalog:
    """A further catalogue with its `own` options, read as it stands or, failing that, as the main one was."""
    own = own or ReadOptions()
    try:
        return load_any(source, own, flat)
    except InputError as first:
        apart = ("ra_range", "dec_range", "z_range", "table", "weight", "redshift_error", "where", "carry", "unique")
        try:
            return load_any(source, replace(reading, **{name: getattr(own, name) for name in apart}), flat)
        except InputError:
            raise first from None


def load_randoms(source: Any, galaxies: Catalog, weight: str | None, flat: bool, notes: list[str]) -> Catalog:
    """They take the galaxies' cuts and, unless they have a `weight` of their own, their formula if they can."""
    reading, formula = galaxies._provenance.options, galaxies._provenance.weight_formula
    own, randoms = ReadOptions(ra_range=reading.ra_range, dec_range=reading.dec_range), None
    if weight:
        try:
            randoms = load_companion(source, reading, flat, replace(own, weight=weight))
        except InputError as error:
            raise InputError(f"randoms: {str(error).replace('--weight', '--randoms-weight')}") from error
    elif galaxies.weight is not None and formula and not isinstance(source, Catalog):
        with contextlib.suppress(NoColumnError):
            randoms = load_companion(source, reading, flat, replace(own, weight=formula))
    if randoms is None:
        randoms = load_companion(source, reading, flat, own)
        if galaxies.weight is not None and not (isinstance(source, Catalog) and randoms.weight is not None):
            notes.append(
                "the randoms lack the columns of the galaxies' weights, and are not weighted by them; "
                "if those change with distance, as FKP weights do, give --randoms-weight"
            )
    if randoms.weight is not None:
        notes.append(f"the randoms are weighted by {randoms._provenance.columns['weight']}")
    if reading.z_range and randoms.redshift is not None:
        return load_catalog(randoms, ReadOptions(z_range=reading.z_range))
    return randoms
