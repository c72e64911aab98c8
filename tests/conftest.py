import os

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores


@pytest.fixture
def write(tmp_path):
    def write(text, name="case.toml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.fixture(scope="session", autouse=True)
def shared_cache(tmp_path_factory):
    """Workers and subprocesses share compiled solves, and leave the user's own cache alone."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ.setdefault("JAXUQ_CACHE", str(folder / "cache"))
