"""Designs, factorizations, conjugate gradients and transforms. Nothing here knows of optimization."""

from jaxsketch.linalg.batches import apply_to_rows, on_examples
from jaxsketch.linalg.cholesky import inverse_cholesky
from jaxsketch.linalg.columns import Selection
from jaxsketch.linalg.conversion import as_matrix
from jaxsketch.linalg.curvature import Curvature, Operator
from jaxsketch.linalg.dense import Dense
from jaxsketch.linalg.dense_factor import DenseFactor, RankRevealingFactor
from jaxsketch.linalg.design import Design
from jaxsketch.linalg.factor import Correction, Factor, row_space
from jaxsketch.linalg.factorization import (
    by_cholesky,
    check_dense_size,
    factorize,
    half_precision_gain,
    roughly_condensed,
    suits_half_precision,
)
from jaxsketch.linalg.hadamard import hadamard_entries, hadamard_product
from jaxsketch.linalg.householder import qr
from jaxsketch.linalg.jacobian import Jacobian, WholeJacobian
from jaxsketch.linalg.kronecker import Kronecker, Sides
from jaxsketch.linalg.krylov import MOST_ITERATIONS, conjugate_gradients
from jaxsketch.linalg.matrix import EntryMap, Matrix
from jaxsketch.linalg.orthogonal import by_qr, by_qr_or_svd, matrix_root
from jaxsketch.linalg.outputs import Outputs
from jaxsketch.linalg.root import Root
from jaxsketch.linalg.secant_pairs import MEMORY, SecantPairs
from jaxsketch.linalg.sparse import Sparse
from jaxsketch.linalg.tiling import Matrices, Tiling
from jaxsketch.linalg.weighting import Weighting
from jaxsketch.linalg.woodbury import Woodbury
