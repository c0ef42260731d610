"""A selection whose indices run on in long stretches is applied by slices."""

import numpy as np
import pytest

from compose.operators import Select

SIZE = 20_000
LINE, SAME = np.arange(SIZE), np.zeros(SIZE, int)


@pytest.mark.parametrize(
    "parts", [(LINE, LINE), (SAME, LINE, SAME), (LINE, SAME + SIZE - 1), (SAME + 1, [7], LINE[2:], [5, 5, 6], SAME + 6)]
)
@pytest.mark.parametrize("block", [(), (2,)])
def test_it_agrees_with_indexing(parts, block):
    rng, index = np.random.default_rng(0), np.concatenate(parts)
    select, x, y = Select(index, 2.0, SIZE), rng.random((SIZE, *block)), rng.random((index.size, *block))
    back = np.zeros(x.shape)
    np.add.at(back, index, 2 * y)
    assert select._stretches
    np.testing.assert_array_equal(select.apply(x), 2 * x[index])
    np.testing.assert_allclose(select.adjoint(y), back, rtol=1e-12)
