"""Decide which material each pixel value stands for."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod import io
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._io.names import fold, listing

# An image counts as unsegmented if its values outnumber the materials by more than this.
_MOST_UNNAMED = 16
# Nobody picks greys under this level to tell phases apart, so a palette of them holds the labels.
_DARK = 32

_BLACK, _WHITE = (0, 0, 0), (255, 255, 255)
_COLOUR_NAMES: dict[tuple[int, ...], str] = {
    _BLACK: "black",
    _WHITE: "white",
    (255, 0, 0): "red",
    (0, 255, 0): "green",
    (0, 0, 255): "blue",
    (255, 255, 0): "yellow",
    (0, 255, 255): "cyan",
    (255, 0, 255): "magenta",
}


def match_materials(
    values: NDArray,
    materials: list[str],
    source: str,
    image: io.ImageData | None = None,
    reading: str | None = None,
) -> NDArray:
    """The position in ``materials`` for each value. ``image`` gives their colours, if any.

    A number in the case may mean the stored value or the grey that is shown. The reading that names
    the most values is taken, and a tie with different outcomes is refused.
    """
    found, inverse = np.unique(values, return_inverse=True)
    if np.any(found != np.rint(found.astype(float))):
        raise _unsegmented(source, f"values that are not whole numbers, {len(found)} in all")
    if len(found) > len(materials) + _MOST_UNNAMED:
        raise _unsegmented(source, f"{len(found)} different values")
    levels = [int(level) for level in found]
    positions = {fold(name): k for k, name in enumerate(materials)}
    readings = _readings(levels, image, reading, set(positions))

    outcomes = []
    for names_of_levels in readings:
        hits = [
            {positions[fold(n)] for n in names if fold(n) in positions} for names in names_of_levels
        ]
        for hit in hits:
            if len(hit) > 1:
                first, second, *_ = (materials[k] for k in sorted(hit))
                raise CaseError(f"materials.{second}", f"names the same pixels as {first}")
        outcomes.append([min(hit, default=-1) for hit in hits])
    best = min(outcomes, key=lambda outcome: outcome.count(-1))
    if any(o != best and o.count(-1) == best.count(-1) for o in outcomes):
        raise CaseError(
            "geometry.pixel_values",
            f"{source} stores other numbers than the greys it shows, and the materials fit both; "
            'choose "stored" or "shown", or name materials by colour, as in [materials.white]',
        )

    names = readings[outcomes.index(best)]
    missing = [" = ".join(n[:2]) for n, k in zip(names, best, strict=True) if k < 0]
    if missing and "default" not in positions:
        name = names[best.index(-1)][0]
        table = f'materials."{name}"' if name.startswith("#") else f"materials.{name}"
        raise CaseError(
            table,
            f"missing; {source} has no material for label {listing(missing)}; "
            f"add [{table}], or [materials.default] for all others",
        )
    chosen = np.array([positions["default"] if k < 0 else k for k in best], dtype=np.int32)
    return chosen[inverse].reshape(values.shape)


def match_greys(greys: NDArray, materials: list[str]) -> NDArray:
    """The position of the material that names each grey value, or else of the default one."""
    names = [fold(name) for name in materials]
    index = np.full(greys.shape, names.index("default"), dtype=np.int32)
    for k, name in enumerate(names):
        if name.removeprefix("-").isdecimal():
            index[greys == int(name)] = k
        elif name != "default":
            cause = "beside a table, name a grey value by its number, or set geometry.thresholds"
            raise CaseError(f"materials.{materials[k]}", cause)
    return index


def _unsegmented(source: str, finding: str) -> CaseError:
    return CaseError(
        "geometry.image",
        f"{source}: it has {finding}, so it looks unsegmented; "
        "segment it into one value for each phase, or set geometry.thresholds",
    )


def _readings(
    levels: list[int], image: io.ImageData | None, wanted: str | None, keys: set[str]
) -> list[list[list[str]]]:
    """For each way to read the image, the names that each level goes by."""
    if image is None or image.colours is None:
        return [[[str(level)] for level in levels]]
    colours = [image.colours[level] for level in levels]
    numbers: list[list[int | None]] = []
    greys = [c[0] if len(set(c)) == 1 else None for c in colours]
    palette = image.colours.values()
    indexed = image.colour_mode == "palette"
    dark = indexed and all(len(set(c)) == 1 and c[0] < _DARK for c in palette)
    stored = image.colour_mode != "rgb"
    if stored and (wanted == "stored" or (wanted is None and not dark)):
        numbers.append(list(levels))
    if wanted != "stored" or not stored:
        numbers.append(greys)
        only_bits = {key for key in keys if key.isdecimal()} <= {"0", "1"}
        if only_bits and set(palette) <= {_BLACK, _WHITE}:
            numbers.append([int(c == _WHITE) for c in colours])
    return [[_names(n, c) for n, c in zip(each, colours, strict=True)] for each in numbers]


def _names(number: int | None, colour: tuple[int, ...]) -> list[str]:
    names = (number, "#" + bytes(colour).hex(), _COLOUR_NAMES.get(colour))
    return [str(name) for name in names if name is not None]
