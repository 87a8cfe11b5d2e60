"""`fe-dd run`."""

import math
from argparse import Namespace

from fe_dd.commands.choices import method_from
from fe_dd.commands.form_file import FormFile
from fe_dd.commands.report import cells_of, row, say
from fe_dd.methods.douglas import DouglasKim
from fe_dd.methods.theta import Theta
from fe_dd.output.pictures import Picture
from fe_dd.stepper import TimeStepper

_FRAMES = 50


def execute(options: Namespace) -> None:
    form = FormFile(options)
    u, parts, comm = form.problem.u, form.decomposition, form.mesh.comm
    method = form.setting("method") or (DouglasKim() if parts else Theta())
    method = method_from(method) if isinstance(method, str) else method
    output = options.output or f"out/{form.path.stem}.pvd"
    picture = options.picture and Picture(options.picture, comm)
    steps = (form.t_end - float(form.problem.t)) / form.dt
    every = max(1, math.ceil(steps / _FRAMES - 1e-9)) if options.every is None else options.every

    row("mesh", f"{form.mesh_path.name}, {cells_of(form.mesh)}")
    row("unknowns", f"{u.function_space().dim():,} on {comm.size} rank{'s' * (comm.size > 1)}")
    row("method", method)
    if parts:
        row("subdomains", len(parts))
    stepper = TimeStepper(form.problem, method, parts, dt=form.dt, options_prefix="")
    stepper.run(form.t_end, None if output == "none" else output, every)

    say(stepper.stats)
    for part in form.problem.fields:
        with part.dat.vec_ro as values:
            row(
                part.name(), f"{values.min()[1]:.6g} to {values.max()[1]:.6g} at t = {form.t_end:g}"
            )
    if output != "none":
        row("open in ParaView", output)
    if picture:
        picture.draw([*form.problem.fields, *([parts.labels] if parts else [])])
        row("picture", options.picture)
