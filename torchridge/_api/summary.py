"""A result in a few lines: what was chosen, dropped and found."""

from typing import Any

import numpy as np

from torchridge._display import Lines
from torchridge._io.coordinates import Coordinates
from torchridge._io.results.file import Result
from torchridge._io.results.tables import underdense

_GROUPED = (
    "galaxies here come in groups, and significance against shot noise cannot tell a filament from groups that line up "
    "by chance; --recipe auto gives a false-discovery rate that can"
)
_RATES = {"random": "FALSE_RATE", "local": "LOCAL_FALSE_RATE"}
_NULLS = {"random": "groups at random places", "local": "groups shuffled within their own wall or cloud"}
_FEW_GALAXIES = 1000  # They seldom hold enough filaments for a rate.
_HOPEFUL = 0.3  # A rate at which a web is still worth a look.


def summarise(result: Result) -> Lines:
    meta, tables, run = result.meta, result.tables, result.meta["run"]
    coordinates, unit = Coordinates.from_meta(meta), Coordinates.from_meta(meta).length_unit
    lines = _map(meta["map"]) if "map" in meta else [("galaxies", _galaxies(meta))]
    lines += [("dropped", f"{count:,} rows: {reason}") for reason, count in meta["dropped"].items()]
    ratio = "; density over that of the randoms" * ("randoms" in meta["options"])
    lines.append(("geometry", f"{coordinates}, on {run['device']} in {meta['options']['dtype']}{ratio}"))
    lines += (
        _shells(tables["SHELLS"])
        if "shells" in meta
        else [("bandwidth", _bandwidth(meta, coordinates.bandwidth_suffix))]
    )
    if "regions" in meta["options"]:
        lines.append(("regions", f"{meta['options']['regions']:,}, joined as one web"))
    if fingers := meta.get("fingers"):
        shrunk = f"{fingers['groups']:,} compressed, linked in spheroids of {fingers['elongation']:.2g} to 1"
        lines.append(
            (
                "fingers",
                shrunk if fingers["groups"] else "none: groups are no longer along the line of sight than across it",
            )
        )
    if (selection := meta["options"].get("selection", "none")) != "none":
        estimate = "from the randoms" if "randoms" in meta["options"] else "estimated from the sample"
        lines.append(("selection", estimate if selection == "estimate" else f"from {selection}"))
    if len(groups := result.unread("GROUPS")):
        lines.append(("groups", _groups(np.asarray(groups["RICHNESS"]), meta["options"].get("richness_power", 1))))
    starts = f"{run['starts']:,} of {run['mesh']:,} starts"
    lines.append(("mesh", starts) if "map" in meta else ("denoising", f"kept {run['kept']:,} galaxies, and {starts}"))
    losses = {"unconverged": "did not converge", "off_ridge": "ended on no ridge", "outside": "left the footprint"}
    lost = "".join(f"; {run[key]:,} {text}" for key, text in losses.items() if run[key])
    lines.append(("ridge", f"{len(result.unread('RIDGE')):,} points{lost}"))
    if len(nodes := tables["NODES"]):
        lines.append(("nodes", f"{len(nodes):,}: {nodes['MODE'].sum():,} are modes, {nodes['KNOT'].sum():,} knots"))
    if (filaments := tables["FILAMENTS"]).colnames:
        lines += [("filaments", _filaments(filaments, unit, meta)), *_other_rate(filaments, unit, meta)]
    if (basins := tables["VOIDS"]).colnames:
        others = len(basins) - len(underdense(basins))
        lines.append(
            ("voids", f"{len(basins) - others:,}" + f"; {others:,} more basins are not underdense" * bool(others))
        )
    if "UNCERTAINTY" in (ridge := result.unread("RIDGE")).colnames and len(ridge):
        spread = f"median uncertainty {np.median(ridge['UNCERTAINTY']):.3g} {unit}".strip()
        lines.append(
            (
                "bootstrap",
                f"{meta['options']['bootstrap']} replicates; {spread}; {ridge['UNSTABLE'].sum():,} points unstable",
            )
        )
    notes = meta["notes"] + [_GROUPED] * meta.get("grouped", False) + ([meta["pointing"]] if "pointing" in meta else [])
    return lines + [("note", note) for note in notes]


def _galaxies(meta: dict[str, Any]) -> str:
    weights = f", weighted by {meta['columns'].get('weight', 'the given values')}" * meta["weighted"]
    return f"{meta['run']['galaxies']:,} used of {meta['rows']:,} rows{weights}"


def _map(about: dict[str, Any]) -> Lines:
    masked, noise = about["count"] - about["known"], about["noise"]
    texts = {None: "random phases", "poisson": "the shot noise of its counts"}
    return [
        ("map", about["pixels"] + f"; {masked:,} pixels have no data" * bool(masked)),
        ("noise", f"{noise:g} in each pixel" if isinstance(noise, float) else f"from {texts.get(noise, noise)}"),
    ]


def _groups(richness: np.ndarray, power: float) -> str:
    text = (
        f"{np.count_nonzero(richness > 1):,} of up to {richness.max():,} galaxies, and {(richness == 1).sum():,} alone"
    )
    return text + f"; a compact group of N weighs as N^{power:g}" * (power != 1)


def _bandwidth(meta: dict[str, Any], suffix: str) -> str:
    pairs = zip(meta["bandwidth"], meta["factors"], strict=True)
    text = " and ".join(
        f"{np.degrees(width):.4g} deg" if factor[0] == "sphere" else f"{width:.4g}{suffix}" for width, factor in pairs
    )
    if meta["bandwidth_mpc"]:
        text += f" ({' and '.join(f'{mpc:.3g}' for mpc in meta['bandwidth_mpc'])} Mpc at z = {meta['redshift']:.3g})"
    if (span := meta.get("bandwidth_range")) and span[0] < span[1]:
        text += f" at the median distance, growing from {span[0]:.3g} to {span[1]:.3g} Mpc"
    if "map" in meta:
        planes = f", {meta['bandwidth'][1] / meta['map']['plane']:.3g} planes" if "plane" in meta["map"] else ""
        text += f" ({meta['bandwidth'][0] / meta['map']['pixel']:.3g} pixels{planes})"
    given = meta["options"].get("bandwidth")
    return text + (", by cross-validation" if given == "auto" else ", as given" if given else ", by rule")


def _shells(shells: Any) -> Lines:
    done, skipped = shells[~shells["SKIPPED"]], shells[shells["SKIPPED"]]
    lines = [
        ("shells", f"{len(done)} from z = {done['Z_MIN'][0]:.4g} to {done['Z_MAX'][-1]:.4g}"),
        ("bandwidth", f"{done['BANDWIDTH'].min():.3g} to {done['BANDWIDTH'].max():.3g} deg"),
    ]
    if len(skipped):
        listed = ", ".join(f"{shell['SHELL']} ({shell['GALAXIES']})" for shell in skipped[:20]) + ", ..." * (
            len(skipped) > 20
        )
        lines.append(("skipped", f"{len(skipped)} shells with too few galaxies: {listed}"))
    return lines


def _filaments(filaments: Any, unit: str, meta: dict[str, Any]) -> str:
    strong, options = filaments[filaments["SIGNIFICANT"]], meta["options"]
    if "FALSE_RATE" in filaments.colnames:
        null = options.get("null", "random")
        cut = f" at a {'local ' * (null == 'local')}false-discovery rate of {options['false_rate']:g}"
        if len(strong) == 0:
            return f"none significant{cut}, so the web is empty: {_why_empty(filaments, null, meta)}"
    elif len(filaments) == 0:
        return "none, so the web is empty: no ridge is long enough to trace; try a narrower --bandwidth"
    elif len(strong) == 0:
        return (
            f"{len(filaments):,}, none significant at {meta['run']['min_significance']:g} sigma; distances are to any "
            "of them; for a web above the noise, try a wider --bandwidth"
        )
    else:
        cut = ""
    return (
        f"{len(filaments):,}, of which {len(strong):,} are significant{cut}, with a length of {_length(strong, unit)}"
    )


def _length(filaments: Any, unit: str) -> str:
    length = f"{filaments['LENGTH'].sum():,.5g} {unit}".strip()
    return length + (f" ({filaments['LENGTH_MPC'].sum():,.0f} Mpc)" if "LENGTH_MPC" in filaments.colnames else "")


def _why_empty(filaments: Any, null: str, meta: dict[str, Any]) -> str:
    """The cause, and what to try."""
    if len(filaments) == 0:
        return "no ridge is long enough to trace; try a narrower --bandwidth, or a wider field"
    cause, best = f"no filament stands out from those of {_NULLS[null]}", filaments[_RATES[null]].min()
    if null == "local" and filaments["FALSE_RATE"].min() <= meta["options"]["false_rate"]:
        return f"{cause}; try --null random"
    if best <= _HOPEFUL:
        return f"{cause}; the best has a rate of {best:.1g}, so try --false-rate {best:.1g}"
    if meta["run"]["galaxies"] < _FEW_GALAXIES:
        return f"{cause}, and the sample is too small to tell; try a larger one, or --recipe published"
    return f"{cause}; try a denser or a thinner sample, another --bandwidth, or --recipe published"


def _other_rate(filaments: Any, unit: str, meta: dict[str, Any]) -> Lines:
    """What passes the rate that `SIGNIFICANT` does not follow."""
    if "LOCAL_FALSE_RATE" not in filaments.colnames:
        return []
    rate, other = meta["options"]["false_rate"], "random" if meta["options"].get("null") == "local" else "local"
    if len(passed := filaments[filaments[_RATES[other]] <= rate]):
        return [(other, f"{_length(passed, unit)} pass that rate against {_NULLS[other]}")]
    if filaments["SIGNIFICANT"].any():
        return [(other, "nothing stands out from its surroundings: these may be chance lines in walls or clouds")]
    return []
