"""Shortens the compilation of kernels, which takes longer than running them on small meshes."""

import os
import shlex
import shutil
import subprocess
from functools import cache
from pathlib import Path

import firedrake  # first, since it tells the others where to cache
import loopy.check
import petsctools
from pyop2.codegen import loopycompat
from pyop2.compilation import LinuxGnuCompiler, sniff_compiler

from fe_dd.linalg.failures import shared_errors


def compile_quickly():
    """Optimise less and precompile PETSc's header, unless PYOP2_CFLAGS is set. Collective."""
    generate_quickly()
    compiler = sniff_compiler(petsctools.get_petscvariables()["CC"], firedrake.COMM_WORLD)()
    if "PYOP2_CFLAGS" in os.environ or not isinstance(compiler, LinuxGnuCompiler):
        return
    flags = ["-O1", "-pipe", *petsctools.get_petsc_dirs(prefix="-I", subdir="include")]
    options = firedrake.parameters["pyop2_options"]  # these override PyOP2's own configuration
    header = Path(options["cache_dir"], "with_petsc.h")
    with shared_errors(firedrake.COMM_WORLD):
        if firedrake.COMM_WORLD.rank == 0:
            precompile(header, [compiler.cc, *compiler.cflags, *flags])
    flags += ["-include", str(header)] + ["-fuse-ld=gold"] * bool(shutil.which("ld.gold"))
    os.environ["PYOP2_CFLAGS"] = options["cflags"] = shlex.join(flags)


def generate_quickly():
    """The code is the same, but loopy does not check it or repeat its work on equal indices."""
    loopy.set_caching_enabled(False)  # PyOP2 caches the finished code itself
    for name in ("pre_schedule_checks", "pre_codegen_checks", "check_implemented_domains"):
        setattr(loopy.check, name, lambda *_: True)
    loopy.LoopKernel.__hash__ = lambda kernel: hash(kernel.name)  # loopy's own reads all of it
    loopycompat.simplify_via_aff = cache(loopycompat.simplify_via_aff)


def precompile(header, command):
    """Always do it afresh, because GCC does not notice that PETSc's headers have changed."""
    if not header.exists():
        header.parent.mkdir(parents=True, exist_ok=True)
        header.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    unfinished = header.with_suffix(f".{os.getpid()}")  # another run may be using the header
    subprocess.run([*command, "-c", header, "-o", unfinished], check=True)
    unfinished.replace(f"{header}.gch")
