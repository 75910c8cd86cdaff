"""What every layer uses: input checks, pytrees, rounding, sharding and the platform."""

from jaxsketch.base.compilation import compiled, is_outermost
from jaxsketch.base.computation import Computation
from jaxsketch.base.dependence import Dependence
from jaxsketch.base.equations import plain_jaxpr
from jaxsketch.base.flaws import Flaws, any_flaw, finite, is_traced, merge_flaws, non_negative, raise_flaws, warn
from jaxsketch.base.frames import Entries, Schema, as_column, check_alignment, encode, is_frame, learn_schema
from jaxsketch.base.functions import Function, Traced, UserFunction, is_reverse_only, without_functions
from jaxsketch.base.independence import PROBING_BATCH, what_ties_examples
from jaxsketch.base.inputs import (
    as_array,
    as_count,
    as_flag,
    as_floats,
    as_key,
    as_mask,
    as_scalar,
    as_vector,
    no_entries,
    unmasked_runs,
)
from jaxsketch.base.integers import without_wrapping
from jaxsketch.base.numerics import (
    accurate_inner,
    diagonal_of,
    divide,
    every,
    in_any_lane,
    inner,
    real_parts,
    safe_sqrt,
    transpose,
    when,
)
from jaxsketch.base.padding import with_zero_rows, with_zero_weights
from jaxsketch.base.replicas import averaged_over_replicas
from jaxsketch.base.rounding import (
    by_precision,
    clear_of_rounding,
    epsilon,
    half_the_digits,
    practical_infinity,
    rank_cutoff,
)
from jaxsketch.base.sharding import Shards, shards_of
from jaxsketch.base.slopes import with_finite_slopes
from jaxsketch.base.squares import SumOfSquares
from jaxsketch.base.tangents import at_full_precision, with_derivative_of, with_lazy_derivative
from jaxsketch.base.trees import (
    Handle,
    Layout,
    PyTree,
    abstract,
    cast,
    is_float,
    ravel,
    record,
    select,
    static,
    unwrap,
    working_dtype,
    zeros_like_result,
)
