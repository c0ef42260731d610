"""The rewrites, in the order in which they are tried. Each is a general rule about structure."""

from compose.canonical.rewrites.base import Rewrite, Rewritten
from compose.canonical.rewrites.centre import centre_columns
from compose.canonical.rewrites.distributed import standardise_distributed
from compose.canonical.rewrites.eliminate import eliminate_determined
from compose.canonical.rewrites.gather import gather_absolute_values, gather_bounds, pair_sides
from compose.canonical.rewrites.gram import use_gram_matrix
from compose.canonical.rewrites.hermitian import keep_hermitian_parts
from compose.canonical.rewrites.levels import bound_each_entry, introduce_levels
from compose.canonical.rewrites.merge_proxes import merge_proxes
from compose.canonical.rewrites.monotone import recognise_monotone
from compose.canonical.rewrites.peel import peel_single_entries
from compose.canonical.rewrites.projections import project_on_affine_set, project_on_hyperplane
from compose.canonical.rewrites.scaling import scale_columns, scale_rows
from compose.canonical.rewrites.sparsity import (
    drop_padding,
    drop_zeros_along_axes,
    lift_recurrences,
    sum_rank_one_terms,
)
from compose.canonical.rewrites.stack import stack_like_terms
from compose.canonical.rewrites.variation import recognise_total_variation

#: What even a textbook run gets: these change how the model was typed, not how it is split.
TIDYING: tuple[Rewrite, ...] = (stack_like_terms, gather_bounds)

#: These keep the variables and every value, so the optimality test can be made on their result. They rely on a box
#: having its offset folded into its bounds, and must keep that so.
REGROUPING: tuple[Rewrite, ...] = (
    sum_rank_one_terms,
    drop_padding,
    stack_like_terms,
    bound_each_entry,
    pair_sides,
    peel_single_entries,
    gather_bounds,
    gather_absolute_values,
    recognise_total_variation,
    merge_proxes,
    project_on_hyperplane,
    standardise_distributed,
)

#: A method asks for these by name. They change which terms are smooth, prox or composed, and so who can run.
RESHAPING: dict[str, Rewrite] = {
    "eliminate": eliminate_determined,
    "affine_set": project_on_affine_set,
    "levels": introduce_levels,
    "monotone": recognise_monotone,
    "hermitian": keep_hermitian_parts,
    "zeros": drop_zeros_along_axes,
    "recurrences": lift_recurrences,
}

#: These too are asked for by name. They read the data, so only the chosen method gets them.
CONDITIONING: dict[str, Rewrite] = {
    "centre": centre_columns,
    "gram": use_gram_matrix,
    "scale": scale_columns,
    "scale_rows": scale_rows,
}

__all__ = ["CONDITIONING", "REGROUPING", "RESHAPING", "TIDYING", "Rewrite", "Rewritten"]
