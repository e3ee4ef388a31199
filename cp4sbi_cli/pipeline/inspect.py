"""`inspect`: what a file is, and how it was made."""

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.posteriors.packed import packed_info
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.results.describe.inspection import Inspection
from cp4sbi_cli.results.regions import Regions
from cp4sbi_cli.results.repair import Repair
from cp4sbi_cli.results.scores import Scores
from cp4sbi_cli.storage.store import array_shapes, read_header, stored_kind

_READERS = {
    "posterior": packed_info,
    "repair": Repair.load,
    "scores": Scores.load,
    "calibrator": Calibrator.load,
    "regions": Regions.load,
}


def inspect(path: PathLike) -> Inspection:
    shapes = array_shapes(path)
    header = read_header(path) if stored_kind(path) else None
    contents = _READERS[header.kind](path) if header and header.kind in _READERS else None
    return Inspection(str(path), header, shapes, contents)
