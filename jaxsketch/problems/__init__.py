"""Ready-made problems: check the input, state the objective, call a solver."""

import sys

from jaxsketch.problems.glm import families, path, result, specification, standard_errors

# A pickle names the module of each class in it. These aliases let fits pickled by release c4613dd be loaded.
_RELEASED_MODULES = {
    "families": families,
    "glm_fit": result,
    "glm_path": path,
    "specification": specification,
    "standard_errors": standard_errors,
}
sys.modules.update({f"{__name__}.{name}": module for name, module in _RELEASED_MODULES.items()})
