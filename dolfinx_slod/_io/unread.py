"""Formats that people bring and that are not read, each with the way to convert it."""

from pathlib import Path

_FIJI = "open it in Fiji (ImageJ), and save it as TIFF"
_MESH = "mesh its volume with Gmsh, and save that as .msh"
_EXPORT = "export the mesh as Abaqus .inp, or as .vtu from ParaView"

# The name, the suffixes, the start of the file, and the remedy.
_FORMATS = [
    ("GIF", ".gif", b"GIF8", "save it as PNG"),
    ("WebP", ".webp", None, "save it as PNG"),
    ("JPEG 2000", ".jp2 .j2k", b"\0\0\0\x0cjP", "save it as PNG or TIFF"),
    ("Amira", ".am", b"# AmiraMesh", _FIJI),
    ("Scanco", ".aim .isq", b"CTDATA-HEADER", "convert it to NRRD with itk-ioscanco or 3D Slicer"),
    ("Zeiss", ".txm .txrm .czi .lsm", b"ZISRAW", _FIJI),
    ("MRC", ".mrc .rec", None, _FIJI),
    ("Gatan", ".dm3 .dm4", None, _FIJI),
    ("VGStudio", ".vgi .vgl", None, "name its .vol or .raw file, and give `shape`"),
    ("MATLAB", ".mat", b"MATLAB", "load it with scipy.io.loadmat, and save it with numpy.save"),
    ("HDF5", ".h5 .hdf5 .hdf .nxs", None, "load it with h5py, and save it with numpy.save"),
    ("STL", ".stl", None, _MESH),
    ("STEP", ".step .stp", b"ISO-10303", _MESH),
    ("IGES", ".iges .igs", None, _MESH),
    ("Exodus", ".e .exo .ex2", None, _EXPORT),
    ("Ansys", ".cdb .rst", None, _EXPORT),
    ("Abaqus database", ".odb .cae", None, "write an input file, .inp"),
    ("LS-DYNA", ".k .key", b"*KEYWORD", _EXPORT),
    ("I-DEAS universal", ".unv", None, "open it in Gmsh, and save it as .msh"),
]


def conversion(path: Path) -> str | None:
    """Advice on how to convert a file, if it is in one of these formats."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(16)
    for name, suffixes, mark, remedy in _FORMATS:
        if path.suffix.lower() in suffixes.split() or (mark and start.startswith(mark)):
            return f"the {name} format is not read; {remedy}"
    return None
