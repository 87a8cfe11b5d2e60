"""Draws fields on a mesh into a matplotlib figure.

matplotlib is optional and VTK is slow to load, so import this module only when it is needed.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from mpl_toolkits.mplot3d.proj3d import proj_transform
from numpy.typing import NDArray
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from fe_dd.output.surface import Surface
from fe_dd.output.vtu import Piece, write_piece


def paint_fields(figure: Any, pieces: list[Piece], dimension: int) -> None:
    """Fill the figure with one panel for each field of the pieces."""

    surfaces = [_surface(piece) for piece in pieces if len(piece.points)]
    names = list(dict.fromkeys(name for _, fields in surfaces for name in fields))
    points = np.concatenate([corners.reshape(-1, 3) for corners, _ in surfaces])
    extent = np.ptp(points, axis=0)
    is_strip = dimension == 2 and extent[0] > 2.5 * extent[1]
    columns = 1 if is_strip else min(len(names), 3 if len(names) != 4 else 2)
    rows = -(-len(names) // columns)
    figure.set_size_inches((9, 2.2 * rows) if is_strip else (5 * columns, 3.8 * rows))
    for index, name in enumerate(names, start=1):
        shown = [(corners, fields[name]) for corners, fields in surfaces if name in fields]
        corners, values = map(np.concatenate, zip(*shown, strict=True))
        axes = figure.add_subplot(rows, columns, index, projection="3d" if dimension == 3 else None)
        axes.set_title(name)
        if dimension == 1:
            order = np.argsort(corners[:, :, 0].mean(axis=1))
            axes.plot(corners[order, :, 0].mean(axis=1), values[order])
            continue
        scale = _patches(axes, corners[:, :, :dimension], values, name)
        ticks = (
            None if isinstance(scale.norm, LogNorm) else MaxNLocator(6, integer=name == "subdomain")
        )
        figure.colorbar(scale, shrink=0.7, pad=0.03, ticks=ticks)
        if dimension == 3:
            _fit_view(axes, points)
        elif extent[0] < 6 * extent[1]:
            axes.set_aspect("equal")


def _fit_view(axes: Any, points: NDArray) -> None:
    """Show a body in its true proportions, as large as it fits into the 3D axes."""

    low, high = points.min(axis=0), points.max(axis=0)
    extent = np.maximum(high - low, 1e-3 * (high - low).max())
    limits = np.column_stack([low, low + extent])
    axes.set(xlim=limits[0], ylim=limits[1], zlim=limits[2], proj_type="ortho", box_aspect=extent)
    axes.view_init(elev=16 if extent[2] > extent[0] / 4.5 else 40, azim=-68)
    axes.set_axis_off()
    on_screen = proj_transform(*points.T, axes.get_proj())[:2]
    axes.set_box_aspect(extent, zoom=axes.viewLim.x1 / np.abs(on_screen).max())


def _patches(axes: Any, corners: NDArray, values: NDArray, name: str) -> Any:
    """Draw triangles or segments coloured by their values, and return the colour scale."""

    palette = colormaps[{"subdomain": "turbo", "local step": "viridis_r"}.get(name, "inferno")]
    is_log = name == "local step" and 0 < 10 * values.min() < values.max()
    scale = ScalarMappable((LogNorm if is_log else Normalize)(values.min(), values.max()), palette)
    scale.axes, colours = axes, scale.to_rgba(values)
    is_3d, is_line = corners.shape[2] == 3, corners.shape[1] == 2
    if is_3d and not is_line:
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        facing = abs(normals @ [0.2, -0.55, 0.81]) / np.linalg.norm(normals, axis=1)
        colours[:, :3] *= (0.65 + 0.35 * facing)[:, None]
    kinds = [[PolyCollection, LineCollection], [Poly3DCollection, Line3DCollection]]
    patches = kinds[is_3d][is_line](corners, edgecolors=colours, linewidths=2 if is_line else 0.3)
    if not is_line:
        patches.set_facecolor(colours)
    (axes.add_collection3d if is_3d else axes.add_collection)(patches)
    axes.autoscale_view()
    return scale


def _surface(piece: Piece) -> tuple[NDArray, dict[str, NDArray]]:
    """Return the visible triangles or segments of a piece, and each field's value on them."""

    reader = vtkXMLUnstructuredGridReader()
    with tempfile.TemporaryDirectory() as folder:
        write_piece(Path(folder, "piece.vtu"), piece)
        reader.SetFileName(str(Path(folder, "piece.vtu")))
        surface = Surface(reader)

    def on_cells(name: str) -> NDArray:
        values = surface.array(name)
        values = values if surface.is_cell_data(name) else values[surface.cells].mean(axis=1)
        return values if values.ndim == 1 else np.linalg.norm(values, axis=1)

    return surface.points[surface.cells], {name: on_cells(name) for name in piece.names}
