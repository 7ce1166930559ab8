"""The dense twins are small, and BLAS's threads only slow them down."""

import pytest

from kfpde.kernels.compiled import serial_blas


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    with serial_blas():
        yield
