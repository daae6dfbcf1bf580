import pytest
from support.programs import LOOPWRIGHT, started
from support.served import Served


@pytest.fixture
def served(tmp_path):
    bench = Served(tmp_path)
    with started([*LOOPWRIGHT, "plant", bench.config], "Ready"):
        yield bench
