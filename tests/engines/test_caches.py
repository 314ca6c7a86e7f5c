"""Compiled forms and kernels on shared, damaged and read-only file systems."""

import errno
import fcntl
import os
import shutil
import tempfile

import pytest
from launch import ROOT, python

from vi_heston.engines import cache
from vi_heston.engines.fem.formulation import compiler, forms
from vi_heston.engines.fem.formulation.symbols import Element


def compile_mass():
    """As a new process would. FFCx hands back the C code only if it has had to compile it."""
    return compiler.compiled.__wrapped__(forms.h_product, Element())


def was_compiled(form):
    return form.code[1] is not None


@pytest.fixture
def directory(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return compiler.cache_directory()


def test_a_form_is_compiled_once_without_locks_beside_unfinished_work(monkeypatch, directory):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    (directory / "compiling-other").mkdir()
    unfinished = [
        directory / "libffcx_forms_other.c",
        directory / "compiling-other" / "libffcx_forms_other.c",
    ]
    for path in unfinished:
        path.touch()
    assert [was_compiled(compile_mass()) for _ in range(2)] == [True, False]
    assert all(path.exists() for path in unfinished)
    monkeypatch.setattr(compiler, "is_writable", lambda directory: False)
    assert not was_compiled(compile_mass())


def test_the_loser_of_a_race_leaves_the_winners_copy(monkeypatch, directory):
    flush, winner = compiler._flush, []

    def overtaken(built):
        monkeypatch.setattr(compiler, "_flush", flush)
        compile_mass()
        winner.extend((path, path.stat().st_ino) for path in directory.glob("*/*.so"))

    monkeypatch.setattr(compiler, "_flush", overtaken)
    assert compile_mass().ufcx_form.rank == 2
    ((library, inode),) = winner
    assert library.stat().st_ino == inode
    assert list(directory.iterdir()) == [library.parent]


def test_a_form_that_was_partly_purged_is_replaced(directory):
    compile_mass()
    next(directory.glob("*/*.cached")).unlink()
    assert [was_compiled(compile_mass()) for _ in range(2)] == [True, False]


def test_a_temporary_cache_that_others_could_fill_is_not_used(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    usual = cache.temporary_cache.__wrapped__()
    assert cache.temporary_cache.__wrapped__() == usual
    usual.chmod(0o777)
    assert cache.temporary_cache.__wrapped__() != usual


def test_a_read_only_install_works_without_a_home(tmp_path):
    # Files stand where the directories would go, since permissions do not bind root.
    shutil.copytree(ROOT / "vi_heston", tmp_path / "vi_heston", ignore=shutil.ignore_patterns("*.nb?"))
    for package in (tmp_path / "vi_heston/engines/hybrid").rglob("__init__.py"):
        shutil.rmtree(package.with_name("__pycache__"), ignore_errors=True)
        package.with_name("__pycache__").touch()
    code = """
import vi_heston.engines.hybrid.mc, vi_heston.engines.hybrid.tree
from vi_heston.engines.hybrid.lattice_jumps import Layer, _zero_index
from vi_heston.engines.fem.formulation import compiler
from vi_heston.engines.fem.formulation import forms, symbols
_zero_index(Layer(*[1.0] * len(Layer._fields)))
compiler.compiled(forms.h_product, symbols.Element())
"""
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), os.devnull)
    done = python("-c", code, cwd=tmp_path, env={**nowhere, "TMPDIR": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    assert {".nbc", ".so"} <= {path.suffix for path in tmp_path.glob("vi-heston-*/**/*")}


CALLEE = """
from vi_heston.engines.kernel_cache import cached_njit

@cached_njit()
def inner(x):
    return {factor} * x
"""
CALLER = """
from callee import inner
from numbers_of import SHIFT
from vi_heston.engines.kernel_cache import cached_njit

@cached_njit()
def outer(x):
    return inner(x) + SHIFT

print(outer(1), sum(outer.stats.cache_hits.values()))
"""


def test_a_kernel_is_compiled_again_when_what_it_calls_or_reads_has_changed(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)

    def run(factor, shift):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor=factor))
        (tmp_path / "numbers_of.py").write_text(f"SHIFT = {shift}")
        done = python("-B", "-c", "import caller", cwd=tmp_path)
        return done.stdout.split() or done.stderr

    assert [run(2, 10), run(2, 10), run(3, 10), run(3, 20)] == [
        ["12", "0"],
        ["12", "1"],
        ["13", "0"],
        ["23", "0"],
    ]


def test_no_kernel_uses_numbas_own_cache():
    sources = (path for path in (ROOT / "vi_heston").rglob("*.py") if path.name != "kernel_cache.py")
    assert [path.name for path in sources if "cache=True" in path.read_text()] == []
