import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def private_kernel_cache(tmp_path_factory):
    """Tests neither read nor fill the user's cache of native kernels."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MALCORE_CACHE", str(tmp_path_factory.mktemp("session") / "kernels"))
        yield
