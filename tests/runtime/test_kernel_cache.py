import ast
import itertools
import runpy
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest
from numba.core.bytecode import FunctionIdentity

from khmm_torch.inference.backends.numba import kernels
from khmm_torch.runtime import compiled, kernel_cache


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Makes the same kernel anew, as each process does, with a cache of its own."""
    package = tmp_path / "khmm_torch"
    (package / "inner").mkdir(parents=True)
    (package / "inner" / "far.py").write_text("")
    (package / "near.py").write_text("from .inner import far")
    source = "if False: import khmm_torch.near\ndef total(x): return sum(x)"
    (package / "kernel.py").write_text(source)
    monkeypatch.setattr(kernel_cache, "_ROOT", tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return lambda: compiled.kernel(
        runpy.run_path(str(package / "kernel.py"), run_name="sys")["total"]
    )


def hits(kernel):
    assert (kernel((1, 2)), kernel((1, 2, 4))) == (3, 7)
    return sum(kernel.stats.cache_hits.values())


@pytest.mark.parametrize("order", [1, -1])
def test_writers_that_did_not_see_each_other_both_count(new_kernel, tmp_path, order):
    folders = [tmp_path / "one", tmp_path / "other"]
    for folder, argument in zip(folders, [(1, 2), (1, 2, 4)], strict=True):
        new_kernel()(argument)
        (tmp_path / "cache").rename(folder)
    for folder in folders[::order]:
        shutil.copytree(folder, tmp_path / "cache", dirs_exist_ok=True)
    assert hits(new_kernel()) == 2


DAMAGE = {
    "empty": lambda content, other: b"",
    "cut short": lambda content, other: content[:-100],
    "a hole": lambda content, other: content[:2000] + bytes(500) + content[2500:],
    "swapped": lambda content, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_mended(new_kernel, tmp_path, damage):
    assert hits(new_kernel()) == 0
    damaged, other = tmp_path.rglob("*.nbc")
    damaged.write_bytes(DAMAGE[damage](damaged.read_bytes(), other.read_bytes()))
    assert [hits(new_kernel()), hits(new_kernel())] == [1, 2]


def test_a_cache_that_cannot_be_read_or_written_costs_only_a_compilation(new_kernel):
    kernel = new_kernel()
    (folder := Path(kernel.stats.cache_path)).rmdir()
    folder.write_text("a file where the folder was")
    assert hits(kernel) == 0


def test_a_change_in_anything_imported_is_noticed(new_kernel, tmp_path):
    assert [hits(new_kernel()), hits(new_kernel())] == [0, 2]
    (tmp_path / "khmm_torch" / "inner" / "far.py").write_text("WIDTH = 4")
    assert hits(new_kernel()) == 0


def test_the_passes_depend_on_files_in_other_folders():
    names = {file.name for file in kernel_cache.sources(Path(kernels.__file__))}
    assert {"counting.py", "compiled.py", "simd.py", "vectors.py"} <= names
    assert "fit.py" not in names


def test_one_thread_at_a_time_parses_sources(tmp_path, monkeypatch):
    files, entries = [tmp_path / f"{n}.py" for n in range(4)], []

    def parse(source, parse=ast.parse):
        entries.append("in")
        time.sleep(0.02)
        entries.append("out")
        return parse(source)

    for file in files:
        file.write_text("")
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        patch.setattr(ast, "parse", parse)
        list(pool.map(kernel_cache.sources, files))
    assert entries == ["in", "out"] * 4


def test_two_processes_name_their_symbols_differently(new_kernel, tmp_path, monkeypatch):
    names = set()
    for _ in range(2):
        monkeypatch.setattr(FunctionIdentity, "_unique_ids", itertools.count(1))
        (kernel := new_kernel())((1, 2))
        names |= {x.fndesc.mangled_name for x in kernel.overloads.values()}
        shutil.rmtree(tmp_path / "cache")
    assert len(names) == 2


def test_compiling_is_announced_once_and_loading_is_not(new_kernel, monkeypatch, capsys):
    for expected in (f"khmm_torch: {compiled.NOTICE}\n", ""):
        monkeypatch.setattr(compiled._announcer, "quiet_until", 0)
        hits(new_kernel())
        assert capsys.readouterr() == ("", expected)


def test_the_programs_own_kernels_are_not_announced(monkeypatch, capsys):
    monkeypatch.setattr(compiled._announcer, "quiet_until", 0)
    assert numba.njit(lambda x: 2 * x)(21) == 42
    assert capsys.readouterr() == ("", "")
