"""The names and units that surveys give their columns."""

import re
import unicodedata

from torchridge._errors import InputError


def _ordered(text: str) -> list[str]:
    return text.split()


def _words(text: str) -> frozenset[str]:
    return frozenset(_ordered(text))


# For each frame, tiers of (longitude names, latitude names). A lower tier counts only if the higher is absent.
ANGLES: list[tuple[str | None, frozenset[str], frozenset[str]]] = [
    (
        "icrs",
        _words("ra raj2000 ra2000 raicrs rightascension alpha alphaj2000 alpha2000 al2000 \u03b1"),
        _words(
            "dec de decl dej2000 decj2000 de2000 dec2000 deicrs decicrs declination delta deltaj2000 delta2000 \u03b4"
        ),
    ),
    (
        "icrs",
        _words(
            "objra raobj targetra ratarget plugra fiberra coordra racat ragal galra ramean ratrue raobs "
            "alphawinj2000 xworld hms"
        ),
        _words(
            "objdec decobj targetdec dectarget plugdec fiberdec coorddec deccat decgal galdec decmean dectrue "
            "decobs deltawinj2000 yworld dms"
        ),
    ),
    ("fk4", _words("rab1950 ra1950 alphab1950 al1950"), _words("deb1950 decb1950 de1950 dec1950 deltab1950")),
    (
        "galactic",
        _words("glon glong gall gallon gallong lgal lii galacticlongitude galacticl l l2 gl"),
        _words("glat galb gallat bgal bii galacticlatitude galacticb b b2 gb"),
    ),
    ("supergalactic", _words("sgl sglon"), _words("sgb sglat")),
    ("ecliptic", _words("elon elong ecllon"), _words("elat ecllat")),
    (None, _words("lon long lng longitude"), _words("lat latitude")),
]
REDSHIFT = _words(
    "z redshift redshiftz zspec zsp specz spectroz zs zobs zhel zhelio zcmb zlg zbest zfinal zgal ztrue zcos "
    "zcosmo zred zrsd znoqso "
    "znot4clus ztonry zphot zph photoz zphoto zp redshifttrue truez obsz zreal"
)
VELOCITY = _words(
    "cz czhel czhelio czcmb v vel velocity vh vhel vhelio vcmb vlg vlsr hrv rv vr vrad vlos radialvelocity"
)
# Where none of those is present: the names of particular surveys and archives, spectroscopic ones first.
SURVEY_REDSHIFTS = tuple(
    _ordered(
        "rvzredshift zvalue spez zspectro zbestspec zdesi zpipe zvi zpca zqso zcosmological zcorr zdist zcl zlambda "
        "phzmedian phzmode1 lpzbest lpzpdf ezzphot photozbest photozmean photozmedian zphotmedian zphotmean zredmagic "
        "dnfz dnfzmeansof zmean zmeansof zbpz zb zml zpeak zann zphotgaia redshiftphot"
    )
)
SURVEY_VELOCITIES = tuple(_ordered("rvzradvel radvel rvvalue vls v3k vgsr vvir velhel czlg cz3k vcorr vopt vhi v21"))
WEIGHT = _words("weight weights wt wgt")
POSITIONS = [
    ("x", "y", "z"),
    ("px", "py", "pz"),
    *((f"{stem}x", f"{stem}y", f"{stem}z") for stem in ("pos", "position", "sg")),
    *((f"x{stem}", f"y{stem}", f"z{stem}") for stem in ("pos", "c", "com")),
    *(
        (f"{stem}1", f"{stem}2", f"{stem}3")
        for stem in ("pos", "position", "positions", "coordinates", "xyz", "subhalopos", "grouppos")
    ),
]
# Where none of those is present, the first of these: halo finders' centres, with potential minima before means.
FINDER_POSITIONS = [
    *(
        (f"{stem}1", f"{stem}2", f"{stem}3")
        for stem in _ordered(
            "inputhaloshalocentre halocentre centreofpotential groupcentreofpotential comovingmostboundposition "
            "xl2com xcom centreofmass centerofmass subhalocm groupcm"
        )
    ),
    *((f"x{stem}", f"y{stem}", f"z{stem}") for stem in ("cminpot", "cm")),
    *((f"{stem}x", f"{stem}y", f"{stem}z") for stem in ("fofhalocenter", "halo", "subhalopos", "grouppos")),
]
_ALL_ANGLES = frozenset().union(*(first | second for _, first, second in ANGLES))
PLACES = _ALL_ANGLES.union(*POSITIONS, *FINDER_POSITIONS)
KNOWN = PLACES.union(REDSHIFT, VELOCITY, WEIGHT, SURVEY_REDSHIFTS, SURVEY_VELOCITIES)
HOURS = _words("al2000 al1950")  # HyperLEDA's right ascensions.

# For each family of names, the name that a UCD stands for, in the present vocabulary and in the first one.
UCDS = [
    (
        frozenset().union(*(first for frame, first, _ in ANGLES if frame)) - {"l"},
        {
            **dict.fromkeys(("pos.eq.ra", "pos_eq_ra_main", "pos_eq_ra"), "ra"),
            **dict.fromkeys(("pos.eq.dec", "pos_eq_dec_main", "pos_eq_dec"), "dec"),
            **{f"pos.galactic.{side}": f"g{side}" for side in ("lon", "lat")},
            **{f"pos_gal_{side}": f"g{side}" for side in ("lon", "lat")},
            **{f"pos.supergalactic.{side}": f"sg{side}" for side in ("lon", "lat")},
            **{f"pos.ecliptic.{side}": f"e{side}" for side in ("lon", "lat")},
        },
    ),
    (REDSHIFT, dict.fromkeys(("src.redshift", "redshift_hc"), "redshift") | {"src.redshift.phot": "redshiftphot"}),
    (VELOCITY, dict.fromkeys(("spect.dopplerveloc", "spect.dopplerveloc.opt", "veloc_hc"), "radvel")),
    (frozenset(axes[0] for axes in POSITIONS), {f"pos.cartesian.{axis}": f"p{axis}" for axis in "xyz"}),
]

_ANGLE_UNITS = {
    "deg": _words("deg degs degree degrees d ° grad decimaldegrees dms ddmmss"),
    "rad": _words("rad rads radian radians"),
    "hour": _words("h hr hrs hour hours hourangle hms hhmmss decimalhours"),
    "arcmin": _words("arcmin"),
    "arcsec": _words("arcsec"),
    "mas": _words("mas"),
}
_SUFFIX = re.compile(r"(.+?)(deg|degrees|rad|radians|hours|hour|hms|dms|kms|mpch|mpc|kpc)")
_SUFFIX_UNITS = {"kms": "km/s", "mpch": "Mpc/h", "mpc": "Mpc"}
_EPOCHS = {
    "j2000": "icrs",
    "2000": "icrs",
    "j20000": "icrs",
    "icrs": "icrs",
    "fk5": "icrs",
    "b1950": "fk4",
    "1950": "fk4",
    "fk4": "fk4",
}


def key(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[^\w°]|_", "", unicodedata.normalize("NFKC", name.replace("\u00ba", "°")).lower())


def split_name(name: str) -> tuple[str, str]:
    """The known name in one such as `RA_deg` or `g.ra`, and the unit that it states."""
    bare = key(name)
    if bare not in KNOWN and re.fullmatch(r"[A-Za-z]\w*\.[A-Za-z]\w*", name):
        bare = key(name.partition(".")[2])
    match = _SUFFIX.fullmatch(bare)
    if bare in KNOWN or not match or match[1] not in KNOWN:
        return bare, ""
    return match[1], _SUFFIX_UNITS.get(match[2], match[2])


def angle_unit(text: str, column: str) -> tuple[str | None, str | None]:
    """The unit and the frame in a label such as "deg, J2000". Either may be absent."""
    words = [key(word) for word in re.split(r"[\s,;()\[\]]+", text)]
    frame = next((_EPOCHS[word] for word in words if word in _EPOCHS), None)
    rest = "".join(word for word in words if word not in _EPOCHS)
    if rest in ("", "none", "unknown"):
        return None, frame
    for unit, spellings in _ANGLE_UNITS.items():
        if rest in spellings:
            return unit, frame
    raise InputError(
        f"the unit {text!r} of column {column!r} is not an angle's; give --angle-unit, or choose another column"
    )


def speed_unit(text: str) -> float | None:
    """km/s in the unit, if it is one of speed."""
    return {"kms": 1.0, "kms1": 1.0, "kmsec": 1.0, "kmps": 1.0, "ms": 1e-3, "ms1": 1e-3}.get(key(text))


def looks_like_unit(text: str) -> bool:
    bare = key(text)
    known = any(bare in spellings for spellings in _ANGLE_UNITS.values()) or bare in _EPOCHS
    return known or speed_unit(text) is not None or bare in ("mpc", "mpch", "kpc", "kpch", "pc", "mag", "h1mpc")
