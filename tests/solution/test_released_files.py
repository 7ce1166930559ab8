"""Files that earlier releases saved open whole. They are never written anew."""

import json
import lzma
from pathlib import Path

import numpy as np
import pytest

import kfpde as kf

SAVED = Path(__file__).parent / "saved"


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.kfpde.xz")), ids=lambda path: path.name)
def test_a_released_file_gives_what_it_gave(path, tmp_path):
    (file := tmp_path / "solution.kfpde").write_bytes(lzma.decompress(path.read_bytes()))
    then = json.loads(path.with_name(path.name.replace(".kfpde.xz", ".json")).read_text())
    solution = kf.load(file)
    u, X = solution["u"], then["X"]
    np.testing.assert_allclose(u(X), then["values"], rtol=1e-6)
    np.testing.assert_allclose(u.d("x")(X), then["slopes"], rtol=1e-4)
    np.testing.assert_allclose(u.std(X), then["std"], rtol=0.3)
    for name, (value, std) in then["parameters"].items():
        assert (solution[name].value, solution[name].std) == pytest.approx((value, std), rel=1e-12)
    assert len(solution.points) == then["points"] and solution.converged
    assert solution.error_estimate == then["error_estimate"]


def test_every_format_has_a_file():
    from kfpde.io.storage import FORMAT_VERSION

    formats = {path.name.split("_")[0] for path in SAVED.glob("*.kfpde.xz")}
    assert formats == {f"format{version}" for version in range(1, FORMAT_VERSION + 1)}
