from compose.arrays import Array
import numpy as np
def row_dots(A, B): return np.einsum("ij,ij->i", A, B)
def row_lengths(A): return np.sqrt(row_dots(A, A))
search_multipliers = None
