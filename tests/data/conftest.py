import pytest

import jndpp


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Write text or bytes to a file of this name, and return its baskets."""
    folder = tmp_path_factory.mktemp("orders")

    def read(content, name="orders.csv", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return list(jndpp.read_baskets(folder / name, **options))

    return read
