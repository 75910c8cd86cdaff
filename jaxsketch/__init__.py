"""The Newton Sketch of Pilanci and Wainwright, as a pure, differentiable JAX library."""

from jaxsketch import sketches
from jaxsketch.linalg.hadamard import fwht
from jaxsketch.objectives import losses, penalties, sets
from jaxsketch.objectives.data_terms import linear_loss, model_loss
from jaxsketch.objectives.function_terms import linear_cost, quadratic_cost, smooth
from jaxsketch.objectives.inspection import hessian_sqrt
from jaxsketch.solvers.minimize import minimize
from jaxsketch.solvers.optimizer import newton_sketch, scale_by_newton_sketch
from jaxsketch.solvers.solution import ConvergenceWarning, Solution, Status
