"""Loops for coordinate descent on a quadratic model.

`columns` is (layout, values, rows, begins, ends): column j is values[begins[j]:ends[j]], in those `rows` if sparse.
Positions are unsigned, which spares every access a test for wrapping round.
"""

import numpy as np

from compose.arrays import Array
from compose.kernels.jit import kernel

#: What the columns of a sweep are: those of the Hessian, or those of a dense or sparse B with Hessian BᵀWB.
GRAM, DENSE, SPARSE = 0, 1, 2
#: Sweeps between two extrapolations.
MEMORY = 5
#: Correlated columns make every sweep small, however far there is to go. So the last must also be below this share of
#: the mean (Nash and Sofer 1990).
SLOWED = 0.3
#: A group of at most this many coordinates has its block of the Hessian written out, and takes several steps on it:
#: at most this many, and until a squared step is this share of the first.
NARROW, GROUP_STEPS, GROUP_FORCING = 24, 30, 0.1
#: A step along which the curvature is below twice the assumed one descends. This leaves a margin.
STABLE = 1.7
#: The assumed curvature falls to no less than this share of itself in one step.
LEAST_FALL = 0.1
#: A secant with less than this share of its squared length outside the span of the later ones is left out.
DEPENDENT = 1e-10

Columns = tuple[int, Array, Array, Array, Array]


@kernel(fastmath=True)
def correlate(columns: Columns, vector: Array, squared: bool) -> Array:
    """The inner product of `vector` with each column, or with the squares of a dense one's entries."""
    layout, values, rows, begins, ends = columns
    products = np.empty(begins.size)
    for j in range(begins.size):
        total, begin = values.dtype.type(0), begins[j]
        if layout == SPARSE:
            for at in range(begin, ends[j]):
                total += values[at] * vector[rows[at]]
        else:
            for at in range(ends[j] - begin):
                entry = values[begin + at]
                total += (entry * entry if squared else entry) * vector[at]
        products[j] = total
    return products


@kernel(fastmath=True)
def weigh_rows(columns: Columns, weights: Array, weighted: Array) -> Array:
    """Write the values of diag(weights) @ columns, which are sparse, and return the columns' squared lengths."""
    _, values, rows, begins, ends = columns
    squares = np.empty(begins.size)
    for j in range(begins.size):
        total = values.dtype.type(0)
        for at in range(begins[j], ends[j]):
            weighted[at] = entry = values[at] * weights[rows[at]]
            total += entry * entry
        squares[j] = total
    return squares


@kernel(fastmath=True)
def descend(
    columns: Columns,
    scaling: tuple[float, Array, float, int, float],
    model: tuple[Array, Array, Array, Array, Array],
    table: Array,
    blocks: tuple[Array, Array, Array, Array, Array],
    x: Array,
    guess: Array,
    target: float,
    most: int,
) -> int:
    """Sweep over the blocks until Σ residual² / diagonal, as the steps meet them, is within `target`, and return the
    count; or 0 after about `most` sweeps. It goes to `guess` first, and to Anderson's extrapolation later, if the model
    is lower there.

    The Hessian is weight · (the matrix, or Bᵀ diag(weights) B) + diag(ridge) - coupling couplingᵀ, and has the given
    diagonal. Empty weights, as of sparse columns, are ones. Rounding leaves `noise` times the step's energy in
    Σ residual² / diagonal, so the target is raised to that. It updates x, and the blocks' order and curvatures.
    """
    layout, values, rows, begins, ends = columns
    weight, weights, unit, height, noise = scaling
    centre, gradient, ridge, coupling, diagonal = model
    members, edges, radii, curvatures, order = blocks
    real, size = values.dtype.type, x.size

    def inner(j: int, vector: Array) -> float:
        total, begin = real(0), begins[j]
        if layout == GRAM:
            total = vector[j]
        elif layout == DENSE:
            for at in range(ends[j] - begin):
                total += values[begin + at] * vector[at]
        else:
            for at in range(begin, ends[j]):
                total += values[at] * vector[rows[at]]
        return total

    def add(j: int, multiple: float, vector: Array) -> None:
        factor, begin = real(multiple), begins[j]
        if layout == SPARSE:
            for at in range(begin, ends[j]):
                vector[rows[at]] += factor * values[at]
        elif weights.size:
            for at in range(ends[j] - begin):
                vector[at] += factor * values[begin + at] * weights[at]
        else:
            for at in range(ends[j] - begin):
                vector[at] += factor * values[begin + at]

    # The image is diag(weights) @ columns @ (x - centre) / unit, and coupled[0] is <coupling, x - centre>.
    image, scratch, coupled = np.zeros(height, real), np.zeros(height, real), np.zeros(1)
    per_unit, pull = 1.0 / unit, weight * unit
    corners, widest, has_table = np.zeros(edges.size, np.int64), 1, False
    for block in range(edges.size - 1):
        width = edges[block + 1] - edges[block]
        corners[block + 1] = corners[block] + (width * width if 1 < width <= NARROW else 0)
        widest = max(widest, width)
    for j in range(size):
        has_table |= table[0, j] != 0.0 or table[1, j] != 0.0 or table[3, j] > -np.inf or table[4, j] < np.inf
        if x[j] != centre[j]:
            add(j, (x[j] - centre[j]) * per_unit, image)
            coupled[0] += coupling[j] * (x[j] - centre[j])
    grams, has_gram = np.empty(corners[-1]), np.zeros(edges.size, np.bool_)
    now, aims, steps = np.empty(widest), np.empty(widest), np.empty(widest)
    slopes, turns = np.empty(widest), np.empty(widest)
    is_still, visits = np.zeros(edges.size, np.bool_), np.empty(order.size, np.int64)
    points, secants, trial = np.empty((MEMORY + 1, size)), np.empty((MEMORY, size)), np.empty(size)

    def set_turns(block: int, first: int, width: int) -> None:
        """The block's Hessian times `steps`. A narrow one is written out first, from its products with unit vectors."""
        is_narrow, corner = width <= NARROW, corners[block]
        for a in range(0 if has_gram[block] else width if is_narrow else 1):
            low, high, along = a, a + 1 if is_narrow else width, 0.0
            for k in range(low, high):
                step = 1.0 if is_narrow else steps[k] * per_unit
                add(members[first + k], step, scratch)
                along += coupling[members[first + k]] * step
            for k in range(low, width):
                j = members[first + k]
                product = weight * inner(j, scratch) - coupling[j] * along
                if is_narrow:
                    grams[corner + a * width + k] = grams[corner + k * width + a] = diagonal[j] if k == a else product
                else:
                    turns[k] = unit * product + ridge[j] * steps[k]
            for k in range(low, high if layout == SPARSE else low):
                for at in range(begins[members[first + k]], ends[members[first + k]]):
                    scratch[rows[at]] = 0.0
            for at in range(0 if layout == SPARSE else height):
                scratch[at] = 0.0
        has_gram[block] = is_narrow
        for k in range(width if is_narrow else 0):
            product = 0.0
            for a in range(width):
                product += grams[corner + k * width + a] * steps[a]
            turns[k] = product

    def step_block(block: int, first: int, width: int, trace: float) -> float:
        """Proximal gradient steps on `now`, of Barzilai and Borwein's lengths if narrow. Returns the first's size."""
        progress = first_square = 0.0
        for _ in range(GROUP_STEPS):
            curvature = curvatures[block]
            step, square, curved = 1.0 / curvature, 0.0, 0.0
            for k in range(width):
                aims[k] = now[k] - step * slopes[k]
                if has_table:
                    j = members[first + k]
                    off_kink = min(max(table[2, j], aims[k] - step * table[1, j]), aims[k] - step * table[0, j])
                    aims[k] = min(max(off_kink, table[3, j]), table[4, j])
                square += aims[k] ** 2
            shrink = max(1.0 - step * radii[block] / np.sqrt(square), 0.0) if radii[block] and square else 1.0
            square = 0.0
            for k in range(width):
                aims[k] *= shrink
                steps[k] = aims[k] - now[k]
                square += steps[k] ** 2
            if width == 1 or square == 0.0:
                progress, now[0] = progress + curvature * square, aims[0]
                break
            set_turns(block, first, width)
            for k in range(width):
                curved += turns[k] * steps[k]
            descends = curvature >= trace or not curved > STABLE * curvature * square
            if not descends or width <= NARROW:
                curvatures[block] = min(max(curved / square, LEAST_FALL * curvature), trace)
            if descends:
                for k in range(width):
                    now[k], slopes[k] = aims[k], slopes[k] + turns[k]
                    if first_square == 0.0:
                        progress += (curvature * steps[k]) ** 2 / diagonal[members[first + k]]
                if width > NARROW or curvature**2 * square < GROUP_FORCING * first_square:
                    break
                first_square = first_square or curvature**2 * square
        return progress

    def visit(block: int) -> float:
        first, width, trace = edges[block], edges[block + 1] - edges[block], 0.0
        for k in range(width):
            j = members[first + k]
            now[k], trace = x[j], trace + diagonal[j]
            slopes[k] = gradient[j] + ridge[j] * (x[j] - centre[j]) - coupling[j] * coupled[0] + pull * inner(j, image)
        progress, is_still[block] = step_block(block, first, width, trace), True
        for k in range(width):
            j = members[first + k]
            if now[k] != x[j]:
                add(j, (now[k] - x[j]) * per_unit, image)
                coupled[0] += coupling[j] * (now[k] - x[j])
                x[j], is_still[block] = now[k], False
        return progress

    def go_to_trial() -> None:
        """Hold it on x's side of every kink, and take it if the model is lower there."""
        change = moved = 0.0
        for at in range(height):
            scratch[at] = image[at]
        for block in range(edges.size - 1):
            before = after = widening = 0.0
            for k in range(edges[block], edges[block + 1]):
                j = members[k]
                old, new, kink = x[j], min(max(trial[j], table[3, j]), table[4, j]), table[2, j]
                if table[0, j] < table[1, j] and not (min(old, new) > kink or max(old, new) < kink):
                    new = kink
                trial[j] = new
                if new != old:
                    add(j, (new - old) * per_unit, scratch)
                    slope = gradient[j] + ridge[j] * (0.5 * (old + new) - centre[j])
                    change += (new - old) * (slope + (table[1, j] if old > kink else table[0, j]))
                    moved += coupling[j] * (new - old)
                before, after, widening = before + old**2, after + new**2, widening + (new - old) * (new + old)
            if radii[block] > 0.0 and widening != 0.0:
                change += radii[block] * widening / (np.sqrt(before) + np.sqrt(after))
        for at in range(height):
            move = (trial[at] - x[at]) * per_unit if layout == GRAM else np.float64(scratch[at]) - image[at]
            if move != 0.0:
                move = move / weights[at] if weights.size else move
                change += 0.5 * pull * unit * move * (np.float64(scratch[at]) + image[at])
        is_lower = change < moved * (coupled[0] + 0.5 * moved)
        for at in range(height):
            image[at], scratch[at] = scratch[at] if is_lower else image[at], 0.0
        for j in range(size if is_lower else 0):
            x[j] = trial[j]
        coupled[0] += moved if is_lower else 0.0

    def extrapolate() -> None:
        """Least squares by Gram-Schmidt, for the mix of the last points whose mix of the sweeps' steps is shortest."""
        lengths = np.zeros(MEMORY)
        for j in range(size):
            points[MEMORY, j] = x[j]
            for a in range(MEMORY):
                secants[a, j] = np.sqrt(diagonal[j]) * (points[a + 1, j] - points[a, j])
            for a in range(MEMORY - 1):
                secants[a, j], points[a, j] = secants[a, j] - secants[a + 1, j], points[a + 1, j] - points[a + 2, j]
                lengths[a] += secants[a, j] ** 2
        for a in range(MEMORY - 2, -1, -1):
            square = 0.0
            for j in range(size):
                square += secants[a, j] ** 2
            # The earlier secants lose their parts along this one, and so does the last step, which is row -1.
            for b in range(-1, a if square > DEPENDENT * lengths[a] else -1):
                share = 0.0
                for j in range(size):
                    share += secants[a, j] * secants[b, j] / square
                for j in range(size):
                    secants[b, j] -= share * secants[a, j]
                    points[b, j] -= share * points[a, j]
        for j in range(size):
            trial[j] = points[MEMORY, j]

    for j in range(guess.size):
        trial[j] = guess[j]
    seed, gained = np.uint64(most), 0.0
    for cycle in range(most // MEMORY + 1):
        if cycle or guess.size:
            go_to_trial()
        energy = 0.0
        for at in range(height):
            if layout == GRAM:
                energy += image[at] * (x[at] - centre[at]) * per_unit
            elif image[at] != 0.0:
                energy += np.float64(image[at]) ** 2 / (weights[at] if weights.size else 1.0)
        rounding = noise * pull * unit * energy
        # A new order breaks up the slow modes of the last; extrapolation needs one order for a while.
        for k in range(order.size - 1, 0, -1):
            seed = seed * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            other = np.int64(seed >> np.uint64(33)) % (k + 1)
            order[k], order[other] = order[other], order[k]
        for done in range(MEMORY):
            for j in range(size):
                points[done, j] = x[j]
            enough = max(rounding, min(target, SLOWED * gained / (cycle * MEMORY + done + 1)))
            # Blocks that did not move when last visited come last, and only to begin a cycle or to end the run.
            progress, moving, last = 0.0, 0, order.size
            for block in order:
                last -= is_still[block]
                visits[last if is_still[block] else moving] = block
                moving += not is_still[block]
            for k in range(order.size):
                if k == moving and done and progress > enough:
                    break
                progress += visit(visits[k])
            gained += progress
            if not progress > enough:
                return cycle * MEMORY + done + 1
        extrapolate()
    return 0
