"""An array in an HDF5 file, and the image geometries of DREAM.3D."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fe2._meshing.image_files.placement import placed_scan
from fe2._meshing.image_files.scan import Pixels, Scan
from fe2._meshing.image_files.voxel_data import choose_image, require_on_grid, with_cell_data
from fe2._meshing.image_files.window import Box, Layers, Stored, Window, stated_axes
from fe2._runtime.errors import InputError, warn

# Layers are read a chunk deep, so that each chunk is unpacked once, but within this memory.
_MOST_BATCH_BYTES = 2**28
_ORDER_ATTRIBUTES = ("permute_order", "axis_order", "axes")
_SPACING_ATTRIBUTES = ("spacing", "voxel_size")


def read_hdf5(
    path: Path, window: Window, array: str | None = None, axis_order: str | None = None
) -> Scan:
    from fe2._runtime.hdf5 import h5py

    with h5py.File(path, "r") as file:
        images = {}

        def collect(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and _shape(item):
                images[name] = item

        file.visititems(collect)
        in_geometries = {name: data for name, data in images.items() if _dream3d_sides(data)}
        if array is None and in_geometries:
            phases = {name: data for name, data in images.items() if name.endswith("/Phases")}
            images = {k: v for k, v in phases.items() if k in in_geometries} or in_geometries
        dataset = images[choose_image(images, _full_name(images, array), window)]
        shape = _shape(dataset)
        place = _placing(dataset, window, axis_order)
        others = {
            name: item
            for name, item in dataset.parent.items()
            if isinstance(item, h5py.Dataset) and item != dataset and item.ndim >= len(shape)
        }

        def read(name: str) -> Pixels:
            require_on_grid(name, others[name].shape, shape)
            return place(partial(_layers, others[name], ...)).values

        component = 0 if dataset.ndim > len(shape) else ...
        return with_cell_data(place(partial(_layers, dataset, component)), window, others, read)


def _placing(dataset: Any, window: Window, axis_order: str | None) -> Callable[[Layers], Scan]:
    """What reads any array that lies on this one's grid."""
    shape = _shape(dataset)
    if sides := _dream3d_sides(dataset):
        if axis_order is not None:
            raise InputError("axis_order: a DREAM.3D file states its axes itself")
        return partial(placed_scan, window, shape, steps=np.diag(sides))
    axes = _axes(dataset, axis_order)
    sides, doubt = _sides(dataset, axes)
    steps = np.eye(len(axes))[["xyz".index(axis) for axis in axes[::-1]]] * sides
    if axes[0] != "z" and len(axes) == 3:  # one layer across x or y is no plane picture
        return lambda layers: Scan(window.read(Stored(shape, axes, layers)), False, sides, doubt)
    return partial(placed_scan, window, shape, steps=steps, spacing_doubt=doubt)


def _shape(dataset: Any) -> tuple[int, ...]:
    """Without a last axis of one component. It is empty if the data are no image."""
    shape = tuple(dataset.shape or [])
    if len(shape) == 4 and shape[3] == 1:
        return shape[:3]
    return shape if len(shape) in (2, 3) and all(shape) else ()


def _full_name(images: dict[str, Any], array: str | None) -> str | None:
    """The end of a path is enough, if only one has it."""
    if array is None:
        return None
    name = array.strip("/")
    alike = [path for path in images if path.endswith(f"/{name}")]
    return alike[0] if name not in images and len(alike) == 1 else name


def _layers(dataset: Any, component: Any, box: Box) -> Iterator[Pixels]:
    if dataset.is_virtual:  # a missing source would be read as zeros
        raise InputError(f"{dataset.name} is a virtual data set; give the file with its values")
    layer_bytes = dataset.dtype.itemsize * np.prod([span.stop - span.start for span in box[1:]])
    depth = int(np.clip(_MOST_BATCH_BYTES // layer_bytes, 1, (dataset.chunks or [1])[0]))
    start = box[0].start
    while start < box[0].stop:
        stop = min((start // depth + 1) * depth, box[0].stop)
        yield from dataset[slice(start, stop), *box[1:], component]
        start = stop


def _dream3d_sides(dataset: Any) -> list[float]:
    """A voxel's sides, if this is an array of the cells of an image geometry."""
    container = dataset.parent.parent
    if "_SIMPL_GEOMETRY" in container:  # up to DREAM.3D 6
        entries = container["_SIMPL_GEOMETRY"]
        names = ("DIMENSIONS", "SPACING")
    else:
        entries = container.attrs
        names = ("_DIMENSIONS", "_SPACING")
    if names[0] not in entries or _shape(dataset) != tuple(np.ravel(entries[names[0]])[::-1]):
        return []
    if names[1] not in entries:
        raise InputError(f"{container.name} is a grid of uneven spacing; resample it as an image")
    return np.ravel(entries[names[1]]).tolist()


def _axes(dataset: Any, axis_order: str | None) -> str:
    """HDF5 has no rule for them, but some programs leave a note."""
    default = "zyx"[-len(_shape(dataset)) :]
    if axis_order is not None:
        return stated_axes(axis_order, default)
    holders = (dataset, dataset.parent)
    notes = [_text(one.attrs.get(name, "")) for one in holders for name in _ORDER_ATTRIBUTES]
    notes.append("".join(dimension.label[:1] for dimension in dataset.dims))
    if "axistags" in dataset.attrs:  # of ilastik
        tags = json.loads(_text(dataset.attrs["axistags"]))["axes"]
        notes.append("".join(tag["key"] for tag in tags))
    for note in notes:
        letters = "".join(filter(str.isalpha, note.lower()))[: len(default)]
        if sorted(letters) == sorted(default):
            return letters
        if set(letters) <= set("xyzct") and set(letters) & set("ct") and "y" in letters:
            raise InputError(
                f"{dataset.name} is indexed [{', '.join(letters)}], so it has channels or times. "
                "Save one of them alone"
            )
    if "element_size_um" not in dataset.attrs:  # of ImageJ, which has the default order
        warn(
            f"{dataset.name} does not name its axes, so it is taken as indexed "
            f'[{", ".join(default)}]. Set axis_order = "{default}" or "{default[::-1]}" to say so.'
        )
    return default


def _text(attribute: Any) -> str:
    words = np.ravel(attribute).tolist()
    return "".join(w.decode(errors="replace") if isinstance(w, bytes) else str(w) for w in words)


def _sides(dataset: Any, axes: str) -> tuple[list[float], str | None]:
    """Along x, y and z; and what had to be assumed."""
    count = len(axes)
    if np.size(sides := dataset.attrs.get("element_size_um", ())) >= count:
        return np.ravel(sides)[-count:][np.argsort(list(axes))].tolist(), None
    for holder in (dataset, dataset.parent, dataset.file):
        for name in _SPACING_ATTRIBUTES:
            sides = np.ravel(holder.attrs.get(name, ()))
            if sides.dtype.kind not in "iuf" or len(sides) != count or not (sides > 0).all():
                continue
            if (sides[np.argsort(list(axes))] == sides).all():
                return sides.tolist(), None
            return sides.tolist(), f"its '{name}', {sides.tolist()}, is taken to start with x"
    return [1.0] * count, None
