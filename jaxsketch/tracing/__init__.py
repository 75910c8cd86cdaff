"""What traces, reads and compiles programs. A reading may change a solve's speed, and never its result."""

from jaxsketch.tracing.compilation import compiled, is_outermost
from jaxsketch.tracing.computation import Computation
from jaxsketch.tracing.convolutions import with_fast_convolutions
from jaxsketch.tracing.equations import plain_jaxpr
from jaxsketch.tracing.functions import (
    Function,
    Traced,
    UserFunction,
    is_reverse_only,
    model_precision,
    without_functions,
)
from jaxsketch.tracing.overflow import wraps_around
from jaxsketch.tracing.reading.examples import of_one_example
from jaxsketch.tracing.reading.graph import Dependence
from jaxsketch.tracing.reading.heads import Form
from jaxsketch.tracing.reading.loss import Reading, Sum
from jaxsketch.tracing.replicas import are_equal, averaged_over_replicas
from jaxsketch.tracing.retyping import outside_meshes
from jaxsketch.tracing.slopes import with_finite_slopes
