"""What all solvers share: the loop, its state, the inputs and the learnable schedules."""

from torchdemix.solvers._engine.inputs import Given, Inputs, checked, prepare
from torchdemix.solvers._engine.loop import Run
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._engine.options import TOL, Options
from torchdemix.solvers._engine.part import Part, parts_at
from torchdemix.solvers._engine.solver import Solver
from torchdemix.solvers._engine.state import Answer, Data, State, relative_change

__all__ = [
    "TOL",
    "Answer",
    "Data",
    "Given",
    "Inputs",
    "Model",
    "Options",
    "Part",
    "Run",
    "Solver",
    "State",
    "checked",
    "parts_at",
    "prepare",
    "relative_change",
]
