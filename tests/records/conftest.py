import pytest

from loopwright.records.reading import read_record


@pytest.fixture
def read_rows(tmp_path):
    def read_rows(header, rows, separator=",", **options):
        path = tmp_path / "test.csv"
        lines = [separator.join(map(str, row)) for row in rows]
        path.write_text("\n".join([header, *lines]) + "\n", encoding="utf-8")
        return read_record(path, **options)

    return read_rows
