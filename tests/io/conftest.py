import pytest


@pytest.fixture
def file(tmp_path):
    def write(content, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(
            content.encode(encoding) if isinstance(content, str) else content
        )
        return tmp_path / "table.csv"

    return write
