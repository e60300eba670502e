"""The compiled loops agree with the single-block solvers, and with their own Python."""

import subprocess
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from coblock.agents.blocks.program_solver import ProgramSolver
from coblock.agents.solver.batch import native
from coblock.agents.solver.batch.kernel.blocks import answer
from coblock.agents.solver.batch.programs import ProgramStack
from coblock.agents.solver.batch.solver import StackSolver
from coblock.agents.solver.program import Cones, Program, Smooth, Sparse
from coblock.agents.solver.smooth import Barrier, Terms
from problems.small_programs import moved, random_program

# ρ, and how much of the price is left: those of the rounds, and of the stopping test.
QUESTIONS = [(1, 1), (1, 1), (1e-3, 1), (1e-6, 1), (1e-12, 1), (1e-9, 0), (1e4, 1), (1e9, 1)]


def solver_of(programs):
    return StackSolver(ProgramStack.joined([ProgramStack.of(program) for program in programs]))


def ask(solver, target, rho, roots=None):
    everyone = np.ones(solver.conditions.count, bool)
    return solver.solve(target, np.full(target.size, float(rho)), 0.0, roots, everyone)


@cache
def solved_singly(seed):
    rng = np.random.default_rng(seed)
    programs = [random_program(rng) for _ in range(40)]
    ends = np.cumsum([program.b.size for program in programs])
    singles, values, price = [ProgramSolver() for _ in programs], 0.0, rng.normal(size=ends[-1])
    questions = []
    for rho, share in QUESTIONS:
        target = values + share * (price + rng.normal(size=price.size) / 10) / rho
        target += 1e-6 * rng.normal(size=price.size)
        own = zip(singles, programs, np.split(target, ends[:-1]), strict=True)
        right = np.concatenate([s.solve(p, t, np.full(t.size, 1.0 * rho), 0)[1] for s, p, t in own])
        values = right if rho == 1 else values
        questions.append((target, rho, right))
    return programs, questions


@pytest.mark.parametrize("offset", [0, 1e4, 1e7])
@pytest.mark.parametrize(
    "seed", [0, 5, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3, 4, 6, 7, 8))]
)
def test_random_blocks_under_any_rho_and_beside_any_offset(seed, offset):
    (programs, questions), rng = solved_singly(seed), np.random.default_rng(seed)
    origins = [np.round(offset * rng.normal(size=program.q.size)) for program in programs]
    base = np.concatenate([p.A @ origin for p, origin in zip(programs, origins, strict=True)])
    solver, missing = solver_of(map(moved, programs, origins)), 0
    for target, rho, right in questions:
        solved = ask(solver, target + base, rho).solved
        at, missing = solved.repeat(np.diff(solver.conditions.entries)), missing + (~solved).sum()
        allowed = 1e-7 + 2e-12 * offset
        np.testing.assert_allclose((solver.entries - base)[at], right[at], rtol=0, atol=allowed)
    assert missing <= (1 if offset < 1e7 else 16)  # of 320


def random_roots(rng, programs):
    sides = [program.b.size for program in programs]
    return [np.eye(n) + rng.normal(size=(n, n)) / 8 if n % 3 else None for n in sides]


def test_a_full_metric_is_the_same_as_entries_multiplied_by_its_root():
    rng = np.random.default_rng(1)
    programs = [random_program(rng) for _ in range(40)]
    solver, target = solver_of(programs), rng.normal(size=sum(p.b.size for p in programs))
    for roots in (random_roots(rng, programs), random_roots(rng, programs)):
        assert ask(solver, target, 1.0, roots).solved.all()
        starts = solver.conditions.entries[1:-1]
        own = np.split(target, starts), np.split(solver.entries, starts)
        for program, root, aim, found in zip(programs, roots, *own, strict=True):
            right = ProgramSolver().solve(program, aim, np.ones(aim.size), 0.0, root)[1]
            np.testing.assert_allclose(found, right, atol=1e-8)
    assert solver._in_metric._lifts.any()


def test_the_machine_code_does_what_its_python_does(monkeypatch):
    """As Python, an index outside an array raises, where the machine code would read on."""

    def everything():
        rng, found = np.random.default_rng(2), []
        programs = [random_program(rng) for _ in range(24)]
        solver, price = solver_of(programs), rng.normal(size=sum(p.b.size for p in programs))
        for rho, roots in [(1, None), (1e-9, None), (1e9, None), (1, random_roots(rng, programs))]:
            answers = ask(solver, price / rho, rho, roots)
            found += [answers.solved, answers.point.x]
        return np.concatenate(
            [*found, *(j for j in solver.jacobians(answers, 1e-4) if j is not None)]
        )

    compiled = everything()
    monkeypatch.setattr(native, "run", lambda table: answer(SimpleNamespace(**table.fields)))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled, everything(), rtol=1e-6, atol=1e-9)


def test_a_row_that_ties_a_stiff_entry_to_a_soft_variable_holds():
    # x = y ≤ 1. The target lies a hair beyond that, and only y's bound stands in the way.
    P, G = Sparse(np.diag([0, 1e-4])), Sparse(np.array([[1.0, -1], [0, 1]]))
    limits = G, np.array([0.0, 1]), Cones(zero=1, nonneg=1)
    program = Program(P, np.array([0, 1.0]), *limits, Sparse(np.eye(1, 2)), np.zeros(1))
    solver = solver_of([program])
    for rho in (1e9, 1e12, 1e15):
        assert ask(solver, np.array([1 + 1e-6]), rho).solved.all()
        assert solver.entries == pytest.approx(1, abs=1e-13)


def test_a_variable_that_no_entry_depends_on_stays_in_the_batch():
    box = Sparse(np.vstack([np.eye(3), -np.eye(3)])), np.ones(6), Cones(nonneg=6)
    program = Program(
        Sparse((3, 3)), np.array([0, 2.0, 0]), *box, Sparse(np.eye(1, 3)), np.zeros(1)
    )
    answers = ask(solver_of([program]), np.array([0.5]), 1.0)
    assert answers.solved.all()
    np.testing.assert_allclose(answers.point.x[:2], [0.5, -1])


@pytest.fixture
def folders(monkeypatch, tmp_path):
    """A package that cannot be written to, and a cache. Compiling hands back the code there is."""
    assert native.kernel()
    code, made = native._loaded()[1][1], []

    def compile(*_, **__):
        made.append(native.hashlib.sha256(code).digest() + code)
        return subprocess.CompletedProcess([], 0, made[-1], b"")

    (tmp_path / "file").touch()
    monkeypatch.setattr(native, "_folders", lambda: [tmp_path / "file" / "no", tmp_path / "cache"])
    monkeypatch.setattr(subprocess, "run", compile)
    return tmp_path / "cache", made


def test_the_code_is_compiled_once_and_again_if_its_file_is_damaged(folders):
    (folder, made), load = folders, native._loaded.__wrapped__
    assert load()[0] and load()[0] and len(made) == 1
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    assert load()[0] and len(made) == 2 and file.read_bytes() == made[0]


def test_a_changed_setting_gets_code_of_its_own(folders, monkeypatch):
    native._loaded.__wrapped__()
    monkeypatch.setitem(vars(answer.__globals__["guess"].__globals__["BATCH"]), "pivots", 3)
    native._loaded.__wrapped__()
    assert len(list(folders[0].iterdir())) == 2


def test_a_failure_to_compile_is_a_warning(folders, monkeypatch, caplog):
    failed = subprocess.CompletedProcess([], 1, b"", b"Traceback\nImportError: no numba\n")
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: failed)
    assert native._loaded.__wrapped__()[0] is None
    assert "one by one" in caplog.text and "no numba" in caplog.text


def test_a_logarithm_without_weight_costs_nothing_at_zero():
    identity, terms = Sparse(np.eye(2)), Terms([(Barrier(0.0), slice(0, 2))], np.array([0.0, -3]))
    program = replace(Program.free(identity), smooth=Smooth(terms, identity, np.zeros(2)))
    assert ProgramStack.of(program).costs(np.array([0.0, np.e])) == pytest.approx([-3])
