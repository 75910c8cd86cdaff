"""What every layer uses: pytrees, flaws, rounding, derivatives, sharding and the platform."""

from jaxsketch.base.complex_parts import from_pairs, has_pairs, in_pairs
from jaxsketch.base.control import in_any_lane, repeat, when
from jaxsketch.base.flaws import Flaws, any_flaw, finite, is_traced, merge_flaws, non_negative, raise_flaws, warn
from jaxsketch.base.numerics import (
    accurate_inner,
    diagonal_of,
    divide,
    every,
    inner,
    real_parts,
    safe_sqrt,
    scattered,
    transpose,
    where_finite,
)
from jaxsketch.base.rounding import (
    by_precision,
    clear_of_rounding,
    epsilon,
    half_the_digits,
    practical_infinity,
    rank_cutoff,
)
from jaxsketch.base.sharding import Shards, automatic, shards_of
from jaxsketch.base.tangents import at_full_precision, of_perturbed, with_derivative_of, with_lazy_derivative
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
