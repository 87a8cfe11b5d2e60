"""Tells the controller where on the mesh a step has failed."""

from numpy.typing import NDArray

from fe_dd.methods.rates import SystemDynamics
from fe_dd.output.moments import basis_moments, bounds


class MeshDynamics(SystemDynamics):
    """The `Dynamics` of a system on the whole mesh, whose unknowns have positions."""

    def place(self, sizes: NDArray) -> str:
        system, mine = self._system, (-1.0, 0, list[float]())
        low, high = bounds(system.problem.space)
        centres = basis_moments(system.problem.space)[:, : len(low)] * max(high - low) + low
        if len(sizes):
            index = sizes.argmax()
            mine = sizes[index], system.norm.fields[index], centres[index].tolist()
        _, field, point = max(system.comm.allgather(mine))
        return f"{system.problem.field_names[field]} near ({', '.join(f'{x:.4g}' for x in point)})"
