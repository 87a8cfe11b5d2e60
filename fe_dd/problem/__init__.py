"""What the user states: the form and its terms."""

from fe_dd.problem.time_derivative import Dt  # isort: skip

from fe_dd.problem.contact import Contact
from fe_dd.problem.problem import Problem
from fe_dd.problem.table import Table
from fe_dd.problem.terms import Terms

__all__ = ["Contact", "Dt", "Problem", "Table", "Terms"]
