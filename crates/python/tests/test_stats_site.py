"""A site's policy, approval and log, and its checks on a request."""

import copy
import json
import os
import pty
import subprocess
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import keyfold
import numpy as np
import pytest
from conftest import background
from keyfold import stats
from keyfold.errors import QuestionError
from test_stats_summaries import LUNG, category, number, split

COLUMNS = {"age": number(0, 120), "status": number(0, 1), "sex": category("f", "m")}
OWN, *OTHERS = split(LUNG)


@contextmanager
def with_peers(admin):
    """A study with two sites that answer everything, and the invitation for a third."""
    study = stats.create(admin, "lung", COLUMNS, sites=3)
    invitation = study.invite(3)
    join = partial(stats.join, invitation=invitation, log=None)
    peers = [
        background(partial(join, table, name=name))
        for table, name in zip(OTHERS, ["lyon", "porto"], strict=True)
    ]
    try:
        yield study, invitation
    finally:
        study.close()
    for peer in peers:
        peer.result()


@contextmanager
def with_policy(admin, table=OWN, **policy):
    with with_peers(admin) as (study, invitation):
        join = partial(stats.join, invitation=invitation, name="zurich", **policy)
        site = background(join, table)
        yield study
    site.result()


def entries(event, path="keyfold-stats.jsonl"):
    lines = map(json.loads, Path(path).read_text().splitlines())
    return [it for it in lines if it["event"] == event]


def test_the_policy_covers_filters_and_groups(admin):
    policy = {"columns": ["age", "status"], "questions": ["missing", "histogram"]}
    with with_policy(admin, OWN[["age", "status"]], **policy) as study:
        for ask, reason in [
            (lambda: study.missing("sex"), "the column 'sex'"),
            (lambda: study.missing("age", by="sex"), "the column 'sex'"),
            (
                lambda: study.missing("age", where=[("sex", "==", "f")]),
                "the column 'sex'",
            ),
            (lambda: study.describe("age"), "describe"),
        ]:
            with pytest.raises(QuestionError, match=f"does not allow {reason}"):
                ask()
            assert entries("refused")[-1]["reason"].endswith(reason)
        assert entries("answered") == []
        assert stats.Study(admin, "lung").histogram("age", 1).tolist() == [len(LUNG)]


def test_the_log_is_private_and_has_each_question_with_its_answer(admin):
    Path("keyfold-stats.jsonl").touch(0o644)
    with with_policy(admin) as study:
        study.counts("sex")
        [asked], [answered] = entries("asked"), entries("answered")
    assert asked["request"]["analysis"]["variables"] == ["sex"]
    assert answered["answer"] == {"cells": [(OWN.sex == it).sum() for it in "fm"]}
    assert (answered["version"], answered["site"]) == (1, "zurich")
    assert answered["round"] == asked["round"]
    assert entries("joined")[0]["rows"] == len(OWN) and len(entries("left")) == 1
    assert Path("keyfold-stats.jsonl").stat().st_mode & 0o777 == 0o600


def test_a_site_that_cannot_log_does_not_answer(admin):
    with with_policy(admin, log="site.log") as study:
        study.counts("sex")
        os.rename("site.log", "rotated.log")
        os.mkdir("site.log")
        with pytest.raises(QuestionError, match="cannot write its log"):
            study.counts("sex")
        os.rmdir("site.log")


def test_the_operator_is_asked_once_for_each_analysis(admin):
    shown, replies = [], iter([True, False, "no"])

    def approve(description):
        shown.append(description)
        return next(replies)

    with with_policy(admin, approve=approve) as study:
        study.glm("status", ["age"], where=[("sex", "==", "f")])
        assert len(shown) == 1 and len(entries("answered")) > 5
        # The last one makes `approve` raise.
        for _ in range(3):
            with pytest.raises(QuestionError, match="operator did not approve"):
                study.counts("sex")
    assert [it["approved"] for it in entries("decided")] == [True, False, False, False]
    for part in ["'status', 'age'", "Rows: 'sex' == 'f'", "binomial", "at most 105"]:
        assert part in shown[0]


REQUEST = {
    "version": 1,
    "columns": [{"name": "age", **COLUMNS["age"]}],
    "analysis": {
        "id": "0123456789abcdef",
        "method": "quantiles",
        "variables": ["age"],
        "by": None,
        "where": [],
        "options": {"probabilities": [0.5]},
    },
    "step": "ranks",
    "parameters": {"samples": [0], "lows": [64], "highs": [128]},
}
VECTORS = [{"name": "ranks", "type": "whole", "length": 63}]


def changed(path, value):
    request = inner = copy.deepcopy(REQUEST)
    *outer, last = path
    for key in outer:
        inner = inner[key]
    inner[last] = value
    return request


def test_an_approval_covers_a_bounded_number_of_questions(admin):
    replies = iter([True, False])
    with with_policy(admin, approve=lambda _: next(replies)):
        for low in [*range(12), 0]:
            admin.ask("lung", changed(["parameters", "lows"], [low]), VECTORS)
        with pytest.raises(QuestionError, match="did not approve"):
            admin.ask("lung", REQUEST, VECTORS)
    first, second = [it["description"] for it in entries("decided")]
    assert "at most 12" in first and "used all the questions" in second


def test_a_request_is_checked_before_any_data_is_read(admin):
    with with_policy(admin):
        for path, value, reason in [
            (["version"], 2, "knows only 1"),
            (["formula"], "age ** 2", "exactly the keys"),
            (["columns", 0, "max"], 121, "declares its columns otherwise"),
            (["analysis", "method"], "eval", "cannot be 'eval'"),
            (["analysis", "variables"], ["\x1b[2J\n"], "a column cannot be"),
            (["analysis", "where"], [["sex", "==", "f"]], "declares its columns"),
            (["analysis", "where"], [["age", "<", "1+1"]], "a number"),
            (["step"], "moments", "a step of quantiles cannot be"),
            (["parameters", "samples"], [1], "from 0 to 0"),
            (["parameters", "lows"], [200], "above its high"),
        ]:
            with pytest.raises(QuestionError, match=reason):
                admin.ask("lung", changed(path, value), VECTORS)
        with pytest.raises(QuestionError, match="not those that the request implies"):
            admin.ask("lung", REQUEST, [{**VECTORS[0], "type": "real", "scale": -8}])
        assert entries("answered") == []
        ranks = admin.ask("lung", REQUEST, VECTORS)["ranks"]
    assert ranks == [np.sum(LUNG.age <= it) for it in range(65, 128)]
    assert "\x1b" not in Path("keyfold-stats.jsonl").read_text()


@pytest.mark.parametrize(
    ("policy", "error", "message"),
    [
        ({"min_rows": 20}, keyfold.SettingError, "has 19 rows"),
        ({"columns": ["height"]}, keyfold.SettingError, "none of the study's columns"),
        ({"columns": "age"}, keyfold.SettingError, "a list"),
        ({"questions": ["mean"]}, keyfold.SettingError, "choose from describe"),
        ({"approve": True}, keyfold.SettingError, "must be a function"),
        ({"log": "no/such/folder"}, keyfold.FileError, "cannot be written"),
    ],
)
def test_a_site_does_not_join_against_its_policy(admin, policy, error, message):
    invitation = stats.create(admin, "lung", COLUMNS, sites=3).invite()
    with pytest.raises(error, match=message):
        stats.join(OWN, invitation=invitation, **policy)


def test_the_command_asks_on_its_terminal(admin):
    OWN.to_csv("own.csv", sep=";")
    keyboard, terminal = pty.openpty()
    flags = "--approve --questions counts --log own.log --invitation-file invitation"
    with with_peers(admin) as (study, invitation):
        Path("invitation").write_text(invitation + "\n")
        command = ["keyfold", "stats", "join", "own.csv", *flags.split()]
        site = subprocess.Popen(command, stdin=terminal, stderr=subprocess.PIPE)

        def reply(text):
            shown = b""
            while not shown.endswith(b"[y/N] "):
                shown += (more := site.stderr.read1())
                assert more, shown
            os.write(keyboard, text)

        refused = background(study.counts, "sex")
        reply(b"\n")
        assert "did not approve" in str(refused.exception())
        counts = background(study.counts, "sex")
        reply(b"y\n")
        assert counts.result().to_dict() == {"f": 90, "m": 138}
    assert b"The study has ended" in site.communicate()[1] and site.returncode == 0
    assert len(entries("answered", "own.log")) == 1
    os.close(keyboard)
    os.close(terminal)
