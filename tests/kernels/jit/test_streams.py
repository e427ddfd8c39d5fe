"""A stream draws from its generator, whatever Python does with that in between."""

import numba
import numpy as np

from pymc_ssde.kernels.jit.streams import stream_of


def test_a_stream_and_its_generator_share_one_state():
    draw = numba.njit(lambda stream: stream.rng.random())
    rng, expected = np.random.default_rng(3), np.random.default_rng(3).random(3)
    start = rng.bit_generator.state
    assert [draw(stream_of(rng)), rng.random(), draw(stream_of(rng))] == expected.tolist()
    rng.bit_generator.state = start
    assert draw(stream_of(rng)) == expected[0]
    assert draw(stream_of(np.random.default_rng(4))) == np.random.default_rng(4).random()
