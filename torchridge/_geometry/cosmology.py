"""Comoving distances in an astropy cosmology, which results and configs name in text."""

import ast
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from torchridge._errors import InputError

LIGHT_SPEED = 299_792.458  # km/s
HIGHEST_REDSHIFT = 30.0
DEFAULT_COSMOLOGY = "Planck18"
_DEFAULT_MATTER = 0.30966  # Its own.
_NODES = 400


@dataclass(frozen=True)
class Distances:
    name: str  # The cosmology's.

    def comoving(self, redshift: Any) -> np.ndarray:
        """Along the line of sight, in Mpc."""
        return np.sign(redshift) * _splines(self.name)[0](np.log1p(np.abs(redshift)))

    def redshift(self, distance: Any) -> np.ndarray:
        return np.sign(distance) * np.expm1(_splines(self.name)[1](np.abs(distance)))

    def mpc_per_redshift(self, redshift: Any) -> np.ndarray:
        """Mpc for each unit of redshift."""
        return _splines(self.name)[0](np.log1p(redshift), 1) / (1 + redshift)

    def transverse(self, redshift: float) -> float:
        """Comoving Mpc for each radian."""
        model = resolve_cosmology(self.name)
        return float(self.comoving(redshift) if model.Ok0 == 0 else model.comoving_transverse_distance(redshift).value)

    @cached_property
    def little_h(self) -> float:
        return float(resolve_cosmology(self.name).h)


@lru_cache(maxsize=8)
def _splines(name: str) -> tuple[Any, Any]:
    """Distance against log(1 + z), and back. Astropy integrates anew for each value, which is too slow."""
    from scipy.interpolate import CubicHermiteSpline, CubicSpline

    model = resolve_cosmology(name)
    growth = np.linspace(0, np.log1p(HIGHEST_REDSHIFT), _NODES)
    slope = model.hubble_distance.value * np.exp(growth) * model.inv_efunc(np.expm1(growth))
    if not np.all(np.isfinite(slope) & (slope > 0)):
        raise InputError(f"the cosmology {name} has no distance at some redshifts; check its parameters")
    forward = CubicSpline(growth, slope).antiderivative()
    return forward, CubicHermiteSpline(forward(growth), growth, 1 / slope)


@lru_cache(maxsize=8)
def resolve_cosmology(text: str) -> Any:
    """A built-in name such as "Planck18", or a call such as "FlatLambdaCDM(H0=70, Om0=0.3)"."""
    from astropy import cosmology

    names = {name.lower(): name for name in cosmology.realizations.available}
    if text.lower() in names:
        return getattr(cosmology, names[text.lower()])
    classes, pending = {}, [cosmology.FLRW]
    while pending:
        kind = pending.pop()
        classes[kind.__name__] = kind
        pending += kind.__subclasses__()
    try:
        call: Any = ast.parse(text.strip(), mode="eval").body
        arguments = [ast.literal_eval(argument) for argument in call.args]
        return classes[call.func.id](*arguments, **{key.arg: ast.literal_eval(key.value) for key in call.keywords})
    except (SyntaxError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"unknown cosmology {text!r}; give one of {', '.join(names.values())}, "
            "or a model such as 'FlatLambdaCDM(H0=70, Om0=0.3)'"
        ) from error


def stated_cosmology(little_h: float | None, matter: float | None, dark_energy: float | None) -> str | None:
    """The text for the numbers of a simulation's header, in which zero stands for none."""
    if not (little_h and 0.1 < little_h < 2):
        return None
    if not (matter and 0 < matter < 10):
        matter, dark_energy = _DEFAULT_MATTER, None
    start = f"H0={100 * little_h:.6g}, Om0={matter:.6g}"
    if dark_energy is None or abs(matter + dark_energy - 1) < 0.005:  # Neutrinos may hold the rest.
        return f"FlatLambdaCDM({start})"
    return f"LambdaCDM({start}, Ode0={dark_energy:.6g})"


def choose_cosmology(given: Any, stated: str | None, notes: list[str]) -> str:
    """The text of the one that an option gives, or else of the one that a file states."""
    name = (
        (stated or DEFAULT_COSMOLOGY)
        if given is None
        else given
        if isinstance(given, str)
        else describe_cosmology(given)
    )
    if name != DEFAULT_COSMOLOGY:
        resolve_cosmology(name)
    if name == stated:
        notes.append(f"h and distances are those of the file's own cosmology, {stated}; see --cosmology")
    elif stated:
        notes.append(f"h and distances are those of {name}, as given, though the file states {stated}")
    return name


def describe_cosmology(model: Any) -> str:
    """The text from which `resolve_cosmology` builds the same model."""
    from astropy import cosmology

    if not isinstance(model, cosmology.FLRW):
        raise InputError(f"cosmology must be a name or an astropy FLRW model, not {type(model).__name__}")
    if model.name in cosmology.realizations.available and model == getattr(cosmology, model.name):
        return str(model.name)
    values = {key: np.asarray(value).tolist() for key, value in model.parameters.items() if value is not None}
    return f"{type(model).__name__}({', '.join(f'{key}={value!r}' for key, value in values.items())})"
