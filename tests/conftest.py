import os

import matplotlib
import pytest

matplotlib.use("Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for subprocesses: the tests fill the cores


@pytest.fixture
def write(tmp_path):
    def write(text, name="case.toml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write
