"""`fe-dd run`, which solves the problem of a form file."""

import math
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from fe_dd.cli.choices import method_from
from fe_dd.cli.form_file import FormFile
from fe_dd.cli.report import cells_of, row, say
from fe_dd.errors import FeDDError
from fe_dd.mesh import tags_of
from fe_dd.output.files import require_distinct, target
from fe_dd.output.pictures import Picture
from fe_dd.output.probes import Probes
from fe_dd.problem.layout import Layout
from fe_dd.stepping.limits import MOST_STEPS, MOST_TIMES
from fe_dd.stepping.stepper import TimeStepper

_FRAMES = 50  # the default number of intervals between ParaView frames


def execute(options: Namespace) -> None:
    _check_checkpoint(options)
    form = FormFile(options)
    u, parts, comm = form.problem.u, form.decomposition, form.mesh.comm
    method = form.setting("method")
    method = method_from(method) if isinstance(method, str) else method
    usual = f"out/{form.path.stem}.pvd"
    output = options.output or usual
    picture = options.picture and Picture(options.picture, comm)
    probes = _probes(options, form, Path(output if output != "none" else usual).with_suffix(".csv"))
    plot = probes.path.with_suffix(".probes.png") if probes else None
    paths = {"--picture": options.picture, "--checkpoint": options.checkpoint}
    require_distinct(paths | {"the plot of the probes": plot}, comm)
    # --dt overrides the form file's RTOL, so that it can select fixed steps.
    rtol = form.setting("rtol") if options.dt is None else options.rtol

    row("mesh", f"{form.mesh_path.name}, {cells_of(form.mesh)}")
    row("unknowns", f"{u.function_space().dim():,} on {comm.size} rank{'s' * (comm.size > 1)}")
    stepper = TimeStepper(form.problem, method, parts, dt=form.dt, rtol=rtol, options_prefix="")
    times, every = _times(form, is_fixed=bool(method and form.dt and rtol is None))
    every = every if options.every is None else options.every
    row("method", first_method := stepper.stats.method)
    if parts:
        row("subdomains", len(parts))
    if options.restart:
        stepper.restart(options.checkpoint, accept_changes=options.accept_changes)
        row("restarted at", f"t = {float(form.problem.t):g}")
    elif (period := form.setting("period")) is not None:
        stepper.periodic(period)
        row("started from", f"the periodic state, after {stepper.stats.details['periods']} periods")
    elif form.setting("steady"):
        stepper.steady()
        row("started from", "the steady state")
    try:
        stepper.run(
            form.t_end,
            None if output == "none" else output,
            every,
            times=times,
            until=form.until,
            checkpoint=options.checkpoint,
            checkpoint_every=options.checkpoint_every,
            probes=probes,
            fields=None if output == "none" else form.fields,
            events=form.events,
        )
    except (KeyboardInterrupt, SystemExit):
        advice = "; add --restart to go on" if options.checkpoint else ""
        row("stopped at", f"t = {float(form.problem.t):g}{advice}")
        raise

    if stepper.stats.method != first_method:
        row("went on with", stepper.stats.method)
    say(stepper.stats)
    if (t := float(form.problem.t)) < form.t_end and (form.until or form.events):
        row("event", f"at t = {t:g}")
    for part in form.problem.fields:
        with Layout(part.function_space()).reading(part) as values:
            row(part.name(), f"{values.min()[1]:.6g} to {values.max()[1]:.6g} at t = {t:g}")
    if output != "none":
        row("open in ParaView", output)
    if probes:
        row("probes", probes.path)
        if plot and find_spec("matplotlib"):
            try:
                probes.plot(plot)
                row("their plot", plot)
            except FeDDError as error:  # nobody asked for the plot, so the run has still succeeded
                row("no plot", error)
    if picture:
        picture.draw(stepper.fields)
        row("picture", options.picture)


def _times(form: FormFile, is_fixed: bool) -> tuple[Any, int]:
    """Return the arguments `times` and `every` for `TimeStepper.run`.

    If DT is set and TIMES is not, the probes are recorded at each multiple of DT, even with
    adaptive steps. `every` then limits the number of frames to about `_FRAMES`.
    """
    if (given := form.setting("times")) is not None or form.dt is None:
        return _FRAMES if given is None else given, 1
    start = float(form.problem.t)
    steps = math.ceil(np.clip((form.t_end - start) / form.dt - 1e-9, 0, MOST_STEPS))
    is_listed = not is_fixed and steps <= MOST_TIMES
    times = [*(start + form.dt * np.arange(steps)), form.t_end] if is_listed else None
    return times, max(1, math.ceil(steps / _FRAMES))


def _check_checkpoint(options: Namespace) -> None:
    if not options.checkpoint and (options.restart or options.checkpoint_every):
        raise FeDDError("--restart and --checkpoint-every need --checkpoint FILE.h5.")
    if options.accept_changes and not options.restart:
        raise FeDDError("--accept-changes needs --restart.")
    if options.checkpoint and not options.restart and target(options.checkpoint).exists():
        raise FeDDError(
            f"{options.checkpoint} exists. Add --restart to go on from it. To start over, move or "
            "delete it, or give another path."
        )


def _probes(options: Namespace, form: FormFile, path: Path) -> Probes | None:
    """Return the probes of the options, the form file and all contacts, if there are any."""
    balance = bool(form.setting("balance"))
    if not (options.probe or options.integral or form.problem.contacts or form.values or balance):
        return None
    try:
        points = {f"at {text}": [float(x) for x in text.split(",")] for text in options.probe}
    except ValueError as error:
        raise FeDDError(f"--probe takes coordinates such as 0.5,0.25: {error}") from None
    tags = tags_of(form.mesh)
    integrals = {
        f"over {tag}": int(tag)
        if tag.isdecimal() and tag not in (*tags.cells, *tags.facets)
        else tag
        for tag in options.integral
    }
    flows = {f"from {one.a} to {one.b}": one for one in form.problem.contacts}
    return Probes(
        form.problem, path, points, {**integrals, **flows}, values=form.values, balance=balance
    )
