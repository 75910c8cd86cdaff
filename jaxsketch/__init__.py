"""The Newton Sketch of Pilanci and Wainwright, as a pure, differentiable JAX library."""

from jaxsketch import sketches, stored, theory  # noqa: F401 (importing `stored` lets old pickles open)
from jaxsketch.linalg.hadamard import fwht
from jaxsketch.objectives import constraints, losses, penalties, sets
from jaxsketch.objectives.constraints import exact
from jaxsketch.objectives.data_terms import linear_loss
from jaxsketch.objectives.function_terms import linear_cost, quadratic_cost, smooth
from jaxsketch.objectives.inspection import hessian_sqrt
from jaxsketch.objectives.model_terms import likelihood_loss, model_loss, residual_loss
from jaxsketch.problems.curves import curve_fit
from jaxsketch.problems.glm import families
from jaxsketch.problems.glm.fit import fit_glm
from jaxsketch.problems.glm.path import glm_path
from jaxsketch.problems.laplace import laplace
from jaxsketch.problems.least_squares import lstsq
from jaxsketch.problems.markowitz import portfolio
from jaxsketch.problems.metric import metric_learning
from jaxsketch.problems.quadratic_program import linprog, quadprog
from jaxsketch.problems.semidefinite_program import sdp
from jaxsketch.problems.sparse_regression import lasso
from jaxsketch.problems.support_vectors import svm
from jaxsketch.solvers.common.solution import ConvergenceWarning, Solution, Status
from jaxsketch.solvers.interior_point import interior_point
from jaxsketch.solvers.newton.explain import explain
from jaxsketch.solvers.newton.minimize import minimize
from jaxsketch.solvers.newton.optimizer import newton_sketch, scale_by_newton_sketch
from jaxsketch.solvers.newton.upgrade import upgrade_state

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Solution",
    "Status",
    "constraints",
    "curve_fit",
    "exact",
    "explain",
    "families",
    "fit_glm",
    "fwht",
    "glm_path",
    "hessian_sqrt",
    "interior_point",
    "laplace",
    "lasso",
    "likelihood_loss",
    "linear_cost",
    "linear_loss",
    "linprog",
    "losses",
    "lstsq",
    "metric_learning",
    "minimize",
    "model_loss",
    "newton_sketch",
    "penalties",
    "portfolio",
    "quadprog",
    "quadratic_cost",
    "residual_loss",
    "scale_by_newton_sketch",
    "sdp",
    "sets",
    "sketches",
    "smooth",
    "svm",
    "theory",
    "upgrade_state",
]
