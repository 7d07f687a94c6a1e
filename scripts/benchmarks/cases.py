"""What is measured, by section. It imports nothing heavy, since a child inherits its parent's peak memory."""

import importlib
from typing import Any, NamedTuple

from measuring import Figures, Settings


class Case(NamedTuple):
    label: str
    function: str  # With its module.
    arguments: tuple[Any, ...] = ()
    base: int | None = None  # The case of its section over whose time its ratio is given.
    is_ours: bool = True


def _run(label: str, name: str, recipe: str = "published", base: int | None = None) -> Case:
    return Case(label, "runs.whole_run", (name, recipe), base)


SECTIONS = {
    "auto": [
        Case("DisPerSE on TNG100, estimated", "runs.disperse", ("galaxies", 4.6), is_ours=False),
        _run("TNG100", "galaxies", "auto", base=0),
        _run("8 copies of TNG100 in one box", "tiled2", "auto", base=1),
        Case("DisPerSE on one galaxy of each group, estimated", "runs.disperse", ("haloes", 4.6), is_ours=False),
        _run("one galaxy of each group", "haloes", "auto", base=3),
        _run("SDSS DR7", "dr7", "auto"),
        _run("the SDSS slice", "slice", "auto"),
    ],
    "published": [
        _run("the SDSS slice", "slice"),
        _run("the same with 100 replicates", "bootstrap", base=0),
        Case("the same from the published starts", "runs.published_bootstrap", base=0),
        _run("TNG100", "galaxies"),
        _run("one galaxy of each group", "haloes"),
        _run("the periodic box", "box"),
        _run("SDSS DR7 in flat space", "dr7"),
    ],
    "ridges": [
        Case("SDSS slice, float32", "ridges.ours", ("slice", "float32")),
        Case("SDSS slice, float64", "ridges.ours", ("slice", "float64"), base=0),
        Case("SDSS slice, `DirSCMSLog` of sconce-scms", "ridges.peer", base=0, is_ours=False),
        Case("SDSS DR7 on the cone", "ridges.ours", ("cone", "float32")),
        Case("SDSS DR7 in flat space", "ridges.ours", ("flat", "float32")),
    ],
    "pipelines": [
        Case("`WebFeatures`, forward and backward", "ridges.features", ("auto",)),
        Case("64 catalogues of 1,000, as a batch", "ridges.batch", (True,)),
        Case("the same one by one", "ridges.batch", (False,), base=1),
    ],
    "tensor": [
        Case("`find_ridges` on the SDSS slice", "tensor.ridges", ("slice",)),
        Case("`find_ridges` on TNG100", "tensor.ridges", ("galaxies",)),
        Case("the SDSS slice", "tensor.whole_run", ("slice", "published")),
        Case("the periodic box", "tensor.whole_run", ("box", "published")),
        Case("TNG100", "tensor.whole_run", ("galaxies", "published")),
        Case("TNG100, auto", "tensor.whole_run", ("galaxies", "auto")),
        Case("`WebFeatures`, forward and backward", "tensor.features"),
    ],
    "scaling": [
        Case("slice of 100,000", "runs.mock", ("slice", 10**5)),
        Case("the same, half in one clump", "runs.mock", ("clump", 10**5), base=0),
        Case("the same, a far outlier", "runs.mock", ("outlier", 10**5), base=0),
        Case("the same, a bandwidth as wide as the field", "runs.mock", ("wide", 10**5), base=0),
        Case("slice of 1,000,000", "runs.mock", ("slice", 10**6), base=0),
        Case("slice of 10,000,000", "runs.mock", ("slice", 10**7), base=4),
        Case("box of 100,000", "runs.mock", ("box", 10**5)),
        Case("box of 1,000,000", "runs.mock", ("box", 10**6), base=6),
    ],
    "boxes": [_run("TNG100", "tiled1"), _run("8 copies", "tiled2", base=0), _run("64 copies", "tiled4", base=0)],
    "contention": [
        Case("the SDSS slice on one thread, beside a busy process", "runs.contended", (1,)),
        Case("the same on two", "runs.contended", (2,), base=0),
    ],
    "commands": [
        Case("`--help`", "commands.timed", ("--help",)),
        Case("`find` on the SDSS slice", "commands.on_data", ("find", "sdss_z005.txt")),
        Case("the same with `--no-graph`", "commands.on_data", ("find", "sdss_z005.txt", "--no-graph"), base=1),
        Case("the same with `--plot`", "commands.on_data", ("find", "sdss_z005.txt", "--plot", "web.png"), base=1),
        Case("the same as the first run ever", "commands.first_run", base=1, is_ours=False),
        Case(
            "`survey` on SDSS DR7", "commands.on_data", ("survey", "sdss_dr7_volume_limited.fits", "-o", "out"), base=1
        ),
        Case(
            "`find --geometry cone` on SDSS DR7",
            "commands.on_data",
            ("find", "sdss_dr7_volume_limited.fits", "--geometry", "cone"),
            base=1,
        ),
    ],
    "maps": [Case("a cube of 256³", "commands.cube", (256,)), Case("a cube of 512³", "commands.cube", (512,), base=0)],
    "classes": [
        Case("one FFT solve of 256³ for six components, in torch", "analysis.fft_solve", is_ours=False),
        Case("`classify`, a million galaxies on 256³", "analysis.classes", base=0, is_ours=False),
    ],
    "measurements": [
        _run("finding SDSS DR7's web, auto", "dr7", "auto"),
        *(
            Case(label, "analysis.measurement", (name,), base=0, is_ours=False)
            for name, label in (
                ("stack", "`stack` of that web on NSIDE 2048"),
                ("slice", "`stack` of the SDSS slice's on it"),
                ("density_profile", "`density_profile` of a million rows"),
                ("profile", "`profile`"),
                ("alignment", "`alignment`"),
                ("flow", "`flow`"),
            )
        ),
    ],
    "reading": [
        Case("`numpy.loadtxt` of the three positions", "commands.reading", ("numpy",), is_ours=False),
        Case("`read_catalog`", "commands.reading", ("torchridge",), base=0),
    ],
}


def run(section: str, number: str, repeats: str, device: str) -> Figures:
    case = SECTIONS[section][int(number)]
    module, name = case.function.split(".")
    return getattr(importlib.import_module(module), name)(Settings(int(repeats), device), *case.arguments)
