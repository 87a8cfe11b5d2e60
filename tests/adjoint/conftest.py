import pytest
from firedrake.adjoint import Tape, continue_annotation, pause_annotation, set_working_tape

pytest.register_assert_rewrite("adjoint.fitting")


@pytest.fixture(autouse=True)
def tape():
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        yield tape
        pause_annotation()
