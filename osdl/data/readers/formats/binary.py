"""Recognising file formats that osdl does not read, by their magic bytes, to say how to convert each."""

import re
from collections.abc import Collection

from osdl.core.errors import OsdlError

_EXPORT = "Export the ratings from it as CSV or Parquet."
_UNPACK = "Unpack it, and name the files of ratings in it."
_NO_TABLE = "Check that it is the right file."


def _load(call: str) -> str:
    return f"In Python, use osdl.read_ratings({call}), or save the ratings as CSV or Parquet."


_PICKLE = ("a Python pickle, which can run code when it is opened", _load("pandas.read_pickle(path)"))
_KINDS: dict[bytes, tuple[str, str]] = {
    rb"\x93NUMPY": ("a NumPy array (.npy)", _load("numpy.load(path)")),
    rb"\x80[\x02-\x05]": _PICKLE,
    rb"\x89HDF": ("an HDF5 file", _load("pandas.read_hdf(path)")),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", _load("scipy.io.loadmat(path)[name]")),
    rb".{8}DUCK[\0-\x7f]\0": ("a DuckDB database", _EXPORT),
    rb"\0\x01\0\0Standard (Jet|ACE)": ("an Access database", _EXPORT),
    rb"PGDMP[\0-\x08]": ("a PostgreSQL dump", _EXPORT),
    rb"ORC.{0,200}[\0-\x08]": ("an ORC file", _load("pandas.read_orc(path)")),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": ("an R data file (.rds or .RData)", "Save the ratings with R's write.csv."),
    rb"\$FL[23]@": ("an SPSS file", _load("pandas.read_spss(path)")),
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": ("a Stata file", _load("pandas.read_stata(path)")),
    rb"\0{12}\xc2\xea\x81\x60": ("a SAS file", _load("pandas.read_sas(path)")),
    rb"(?=.*\0).{257}ustar": ("a tar archive", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("packed with Zstandard", _UNPACK),
    rb"\x04\x22\x4d\x18": ("packed with LZ4", _UNPACK),
    rb"7z\xbc\xaf": ("a 7z archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb"%PDF-\d": ("a PDF document", _EXPORT),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("an image, not text", _NO_TABLE),
    rb"version https://git-lfs": ("a Git LFS pointer, not the data itself", "Fetch the data with `git lfs pull`."),
}
# Zip archives that are not folders of files, by a member that each kind has.
_ZIPPED_KINDS = {
    r"format\.npy": ("a SciPy sparse matrix (.npz)", _load("scipy.sparse.load_npz(path)")),
    r".*/data\.pkl": ("a PyTorch file", _EXPORT),
    r"word/document\.xml": ("a Word document", _EXPORT),
    r"Index/Document\.iwa": ("an Apple Numbers document", "Export it as CSV or Excel."),
}


class UnreadableKindError(OsdlError):
    def __init__(self, name: str, kind: str, advice: str, is_unsupported: bool = True) -> None:
        super().__init__(f"{name} is {kind}.{' osdl does not read such files.' * is_unsupported} {advice}")


def refuse_known_kinds(name: str, start: bytes) -> None:
    if start.startswith(b"SQLite format 3\0"):
        raise UnreadableKindError(name, "an SQLite database", "To say what to read, give --table or --query.", False)
    for signature, (kind, advice) in _KINDS.items():
        if re.match(signature, start, re.DOTALL):
            raise UnreadableKindError(name, kind, advice)


def zipped_kind(members: Collection[str]) -> tuple[str, str] | None:
    """What a zip archive is and how to read it, if it is one thing and not a folder of files."""
    for pattern, described in _ZIPPED_KINDS.items():
        if any(re.fullmatch(pattern, member) for member in members):
            return described
    if members and all(member.endswith(".npy") for member in members):
        return "a set of NumPy arrays (.npz)", _load("numpy.load(path)[name]")
    return None
