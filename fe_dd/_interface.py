"""The public names of the package."""

from fe_dd.problem import Dt  # isort: skip

from fe_dd.decomposition import Decomposition
from fe_dd.errors import FeDDError, FeDDWarning, StepError
from fe_dd.mesh import read_mesh
from fe_dd.methods.bdf import BDF
from fe_dd.methods.douglas import DouglasGunn, DouglasKim
from fe_dd.methods.etd import ETD
from fe_dd.methods.explicit_flux import ExplicitFlux
from fe_dd.methods.interface_system import InterfaceSystem
from fe_dd.methods.local_steps import LocalSteps
from fe_dd.methods.protocol import Method, Scheme
from fe_dd.methods.rational_krylov import RationalKrylov
from fe_dd.methods.rkc import RKC
from fe_dd.methods.sbp import SBP
from fe_dd.methods.schwarz import Schwarz
from fe_dd.methods.splitting import IterativeSplitting, SequentialSplitting
from fe_dd.methods.theta import Theta
from fe_dd.output.probes import Probes
from fe_dd.problem import Contact, Problem, Table
from fe_dd.problem.sensors import At, Mean
from fe_dd.results.event import Event
from fe_dd.results.quantities import Accumulated, Flow, Max, Min, Peak
from fe_dd.solvers.implicit import Implicit
from fe_dd.stepping.comparison import compare
from fe_dd.stepping.stepper import TimeStepper

__all__ = [
    "BDF",
    "ETD",
    "RKC",
    "SBP",
    "Accumulated",
    "At",
    "Contact",
    "Decomposition",
    "DouglasGunn",
    "DouglasKim",
    "Dt",
    "Event",
    "ExplicitFlux",
    "FeDDError",
    "FeDDWarning",
    "Flow",
    "Implicit",
    "InterfaceSystem",
    "IterativeSplitting",
    "LocalSteps",
    "Max",
    "Mean",
    "Method",
    "Min",
    "Peak",
    "Probes",
    "Problem",
    "RationalKrylov",
    "Scheme",
    "Schwarz",
    "SequentialSplitting",
    "StepError",
    "Table",
    "Theta",
    "TimeStepper",
    "compare",
    "read_mesh",
]
