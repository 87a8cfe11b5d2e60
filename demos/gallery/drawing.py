"""The three kinds of picture in the gallery: maps, profiles and 3D views."""

import matplotlib as mpl
import numpy as np
from frames import MM, ONE
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.tri import Triangulation


def maps(figure, results, fields, times, rows=1, length=ONE, clock=ONE, names=()):
    """Draw 2D fields, with one panel for each field and time, and one colour bar for all."""
    panels = [(field, *results.nearest(t, clock)) for field in fields for t in times]
    values = np.concatenate([frame.values(field) for field, frame, _ in panels])
    # Ignore over- and undershoots of up to 1%, which would otherwise get a contour band.
    margin = 1e-2 * np.ptp(values)
    levels = MaxNLocator(20, steps=[1, 2, 2.5, 5, 10]).tick_values(
        values.min() + margin, values.max() - margin
    )
    if fields[0].is_log:
        levels = LogLocator(subs=(1, 2, 5)).tick_values(values.max() / 1e3, values.max())
        levels = levels[: np.searchsorted(levels, values.max()) + 1][-10:]
    norm = (LogNorm if fields[0].is_log else Normalize)(levels[0], levels[-1])
    grid = figure.subplots(rows, len(panels) // rows, sharex=True, sharey=True, squeeze=False)
    for axes, (field, frame, title) in zip(grid.flat, panels, strict=True):
        mesh = Triangulation(*frame.points.T[:2] / length.size, frame.cells)
        style = {"cmap": field.colours, "norm": norm}
        if frame.is_cell_data(field.name):
            image = axes.tripcolor(mesh, facecolors=frame.values(field), **style)
        else:
            shown = frame.values(field).clip(levels[0], levels[-1])
            image = axes.tricontourf(mesh, shown, levels, **style)
        axes.add_collection(LineCollection(frame.outlines() / length.size, colors="0.6", lw=0.7))
        if len(fields) > 1:
            title = f"solute {field.component + 1}, {title}"
        axes.set(title=title, xlabel=length.label("x"), ylabel=length.label("y"), aspect="equal")
        axes.margins(0)
        axes.label_outer()
    for text, x, y, colour in names:
        grid.flat[0].text(x, y, text, color=colour, ha="center", va="center")
    ticks = levels if fields[0].is_log else MaxNLocator(6, steps=[1, 2, 5, 10])
    figure.colorbar(image, ax=grid, label=fields[0].label, ticks=ticks, format="%g", pad=0.02)


def profiles(figure, results, fields, times, clock, across_wall=False):
    """Draw fields down the side of the soil column or across the wall, with one curve per time."""
    along, side = (0, 1) if across_wall else (1, 0)
    colours = mpl.colormaps["viridis"](np.linspace(0.85, 0, len(times)))
    grid = figure.subplots(1, len(fields), squeeze=False)[0]
    for t, colour in zip(times, colours, strict=True):
        frame, title = results.nearest(t, clock)
        x = frame.points[:, along]
        x = x / MM.size if across_wall else x.max() - x
        # Sorting whole edges, and not points, keeps the two sides of a jump in order.
        is_on_side = abs(frame.points[frame.cells, side]) < 1e-12
        edges = frame.cells[is_on_side & (is_on_side.sum(1) == 2)[:, None]].reshape(-1, 2)
        edges = np.take_along_axis(edges, np.argsort(x[edges]), axis=1)
        nodes = edges[np.argsort(x[edges].sum(1))].ravel()
        for axes, field in zip(grid, fields, strict=True):
            axes.plot(x[nodes], frame.values(field)[nodes], color=colour, label=title)
            axes.set(xlabel="x (mm)" if across_wall else "depth (m)", ylabel=field.label)
            axes.set_xlim(0, x.max())
            axes.grid(True, color="0.9")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right upper")
    return grid


def solids(figure, results, fields, t, clock, view, halves=(None,)):
    """Draw a 3D result, with one panel for each field.

    `view` is the azimuth and the elevation in degrees. The body is the union of `halves`.
    """
    azimuth, elevation = np.radians(view)
    right = np.array([np.cos(azimuth), np.sin(azimuth), 0])
    towards = np.cos(elevation) * np.cross(right, [0, 0, 1]) + [0, 0, np.sin(elevation)]
    camera = np.column_stack([right, np.cross(towards, right), towards])
    frames, titles = zip(*(results.nearest(t, clock, half) for half in halves), strict=True)
    corners = np.concatenate([frame.points[frame.cells] for frame in frames]) @ camera
    triangle, weights, light, extent = rasterise(corners, 2 * int(figure.bbox.width) // len(fields))
    for axes, field in zip(figure.subplots(1, len(fields), squeeze=False)[0], fields, strict=True):
        values = np.concatenate([frame.values(field)[frame.cells] for frame in frames])
        scale = ScalarMappable(Normalize(values.min(), values.max()), field.colours)
        image = scale.to_rgba((weights * values[triangle]).sum(-1))[..., :3] * light[..., None]
        image[triangle < 0] = 1
        axes.imshow(image, origin="lower", extent=extent)
        axes.set_axis_off()
        place = {"location": "bottom", "shrink": 0.8} if len(fields) > 1 else {"shrink": 0.8}
        figure.colorbar(scale, ax=axes, label=f"{field.label} at {titles[0]}", **place)


def rasterise(corners, width):
    """Find the nearest triangle at each pixel, since matplotlib has no depth buffer.

    Return that triangle's index or -1, the barycentric weights, the brightness and the extent.
    """
    low, high = corners.min((0, 1)), corners.max((0, 1))
    pixel = (high - low)[0] / (width - 1)
    corners = (corners - low) / pixel
    shape = (int(corners[..., 1].max()) + 2, width + 1)
    triangle, depth, weights = np.full(shape, -1), np.full(shape, -np.inf), np.zeros((*shape, 3))
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    for index in np.flatnonzero(abs(normals[:, 2]) > 1e-6):
        x, y, z = corners[index].T
        box = np.s_[int(y.min()) : int(y.max()) + 1, int(x.min()) : int(x.max()) + 1]
        rows, columns = np.mgrid[box]
        local = np.dstack([columns, rows, np.ones_like(rows)]) @ np.linalg.inv([x, y, [1] * 3]).T
        wins = (local.min(-1) > -1e-6) & (local @ z > depth[box])
        triangle[box][wins], weights[box][wins] = index, local[wins]
        depth[box][wins] = local[wins] @ z
    normals = normals[triangle]
    lengths = np.linalg.norm(normals, axis=-1, keepdims=True).clip(1e-30)
    normals *= np.sign(normals[..., 2:]) / lengths
    light = np.clip(0.72 + 0.34 * normals @ [0.25, 0.75, 0.6], 0, 1)
    # Darken the creases and silhouettes, where the normal or the depth jumps between pixels.
    depth[triangle < 0] = -width
    for axis in (0, 1):
        is_crease = (normals * np.roll(normals, 1, axis)).sum(-1) < 0.9
        light[is_crease | (abs(depth - np.roll(depth, 1, axis)) > 10)] = 0.3
    extent = (low[0], low[0] + pixel * shape[1], low[1], low[1] + pixel * shape[0])
    return triangle, weights, light, extent
