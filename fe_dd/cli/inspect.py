"""`fe-dd inspect`, which describes a mesh file and a decomposition."""

from argparse import Namespace
from pathlib import Path

import firedrake as fd
import numpy as np

from fe_dd.arguments import whole
from fe_dd.cli.choices import decomposition_from, mesh_from
from fe_dd.cli.report import row, say
from fe_dd.decomposition import Decomposition
from fe_dd.decomposition.cells import Cells
from fe_dd.decomposition.weights import layered_weights
from fe_dd.errors import FeDDError
from fe_dd.linalg.sparse import local_rows
from fe_dd.mesh import Tags
from fe_dd.mesh.report import Report, report_of
from fe_dd.mesh.tags import facet_count
from fe_dd.output.paraview import Series, series_path
from fe_dd.output.pictures import Picture


def execute(options: Namespace) -> None:
    if options.output and Path(options.output).suffix.lower() not in (".png", ".pvd"):
        raise FeDDError(f"The output must end in .png or .pvd, not {options.output!r}.")
    mesh, tags = mesh_from(options.mesh, options, {})
    _describe_mesh(Cells(mesh), tags, report_of(mesh))
    if not (options.subdomains or options.output):
        return
    parts = decomposition_from(options.subdomains or "tags", mesh)
    _describe_parts(parts, whole("overlap", options.overlap, 0))

    # Write one weight for each colour, since there may be thousands of subdomains.
    colours = parts.colours()[parts.numbers]
    regions = [colours == colour for colour in np.unique(parts.colours())]
    fields = [parts.labels, *layered_weights(parts.cells, regions, options.overlap)]
    output = options.output or f"out/{Path(options.mesh).stem}_subdomains.pvd"
    if output.lower().endswith(".png"):
        Picture(output, mesh.comm).draw(fields)
    else:
        Series(series_path(output), fields).write(0.0)
    row("written", output)


def _describe_mesh(cells: Cells, tags: Tags, report: Report) -> None:
    mesh = cells.mesh
    order = mesh.coordinates.ufl_element().embedded_subdegree
    # Set the degree, since Firedrake's estimate is needlessly high for curved cells.
    dx, ds, dS = (m(domain=mesh, degree=4 * order) for m in (fd.dx, fd.ds, fd.dS))
    row("cell type", f"{mesh.ufl_cell().cellname} in {mesh.geometric_dimension}D")
    row("order", order)
    row("cells", f"{cells.count:,}")
    row("vertices", f"{cells.vertex_space.dim():,}")
    row("bounds", " x ".join(f"[{a:.6g}, {b:.6g}]" for a, b in zip(*cells.bounds, strict=True)))
    row("measure", f"{fd.assemble(1 * dx):.9g}")
    if report.idle_node_sets:
        row("unused node sets", f"{', '.join(report.idle_node_sets)} (no whole boundary facet)")
    if report.split:
        row("split", report.split)
    if report.periodic_facets is not None:
        row("periodic", f"yes, {report.periodic_facets:,} pairs of facets are joined")
    elif report.has_periodicity:
        row("periodic", "in the file, but read apart; --periodic joins the boundaries")
    if report.constraints:
        row("constraints", ", ".join(report.constraints))
    for finding, _ in report.seams:
        row("not joined", finding)

    table = [("group", "kind", "id", "count", "measure")]
    for name, tag in tags.cells.items():
        measure = fd.assemble(1 * dx(tag))
        count = mesh.comm.allreduce(mesh.cell_subset(tag).size)
        table.append((name, "cells", str(tag), f"{count:,}", f"{measure:.9g}"))
    for name, tag in tags.facets.items():
        outside, inside = (
            facet_count(mesh, kind, tag) for kind in ("exterior_facet", "interior_facet")
        )
        kind = (
            "facets" if outside and inside else "interior facets" if inside else "boundary facets"
        )
        kind += " from a node set" if name in report.node_sets else ""
        measure = sum(fd.assemble(1 * m(tag)) for m, used in ((ds, outside), (dS, inside)) if used)
        table.append((name, kind, str(tag), f"{outside + inside:,}", f"{measure:.9g}"))
    say()
    if len(table) == 1:
        say("The mesh has no groups.")
        return
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        say("  ".join(map(str.ljust, line, widths)).rstrip())


def _describe_parts(parts: Decomposition, overlap: int) -> None:
    sizes, comm = parts.sizes, parts.mesh.comm
    memberships = np.diff(local_rows(parts.grown(overlap)).indptr)
    shared = comm.allreduce(np.count_nonzero(memberships > 1)) / sizes.sum()
    say()
    row("subdomains", f"{len(parts)}, of {sizes.min():,} to {sizes.max():,} cells")
    row("balance", f"the largest is {sizes.max() / sizes.mean():.2f} times the mean")
    row("colours", parts.colours().max() + 1)
    row("overlap share", f"{shared:.1%} of the cells are in several, at overlap {overlap}")
