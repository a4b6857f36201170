"""The benchmarks' quick mode, which checks answers. No time is asserted."""

import dataclasses
import importlib

import numpy as np
import pytest
from deployment import SLOW

import dmdist
from benchmarks import peers, quadratics, races
from benchmarks.__main__ import SECTIONS
from benchmarks.report import Settings, WrongAnswerError

QUICK = Settings(quick=True, data=None, limit=20.0, write=False)


@pytest.mark.parametrize("section", SECTIONS)
@SLOW
def test_a_section_runs_and_its_answers_agree(section, request):
    data = request.getfixturevalue("data") if section in ("cliques", "minlplib") else None
    run = importlib.import_module(f"benchmarks.{section}").run
    assert any("\n| --- |" in part for part in run(dataclasses.replace(QUICK, data=data)))


@pytest.mark.parametrize(("fun", "bound"), [(0.4, 0.4), (0.6, 0.6)])
def test_a_wrong_answer_ends_a_race(fun, bound):
    entry = quadratics.entry("identity", np.eye(2))
    wrong = dataclasses.replace(dmdist.minimize(entry.problem()), fun=fun, bound=bound)
    with pytest.raises(WrongAnswerError):
        races._cross_check(entry, wrong, peers.Answer(True, np.array([0.5, 0.5]), 0.5), "a peer")
