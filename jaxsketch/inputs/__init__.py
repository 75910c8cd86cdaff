"""What reads and checks users' arguments on the host: arrays, frames and their cells."""

from jaxsketch.inputs.arguments import (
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
from jaxsketch.inputs.entries import Entries, as_entries
from jaxsketch.inputs.frames import Schema, as_column, check_alignment, encode, is_frame, is_series, learn_schema
from jaxsketch.inputs.padding import with_zero_rows, with_zero_weights
from jaxsketch.inputs.resolution import less_origin, origin_of, rounding_flaws
from jaxsketch.inputs.tables import check_data, check_totals
