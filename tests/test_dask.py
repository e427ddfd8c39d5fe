"""The recipe of docs/how-to/save-and-scale.md, on a cluster of local processes."""

import numpy as np
import pytest

from manual import run_page

pytest.importorskip("distributed")


@pytest.mark.long
def test_a_cluster_gives_the_draws_of_one_process(tmp_path):
    page = run_page("docs/how-to/save-and-scale.md", tmp_path)
    joined, fit = page["posterior"], page["fit"]
    assert joined.sizes["chain"] == 2
    for chain, seed in enumerate(page["seeds"]):
        alone = fit(page["model"], seed)
        for name in ("rate", "z_path", "y"):
            np.testing.assert_array_equal(joined[name][chain], alone[name][0])
    np.testing.assert_array_equal(page["by_cell"]["rate"][1], fit(page["models"][1], 1)["rate"])
