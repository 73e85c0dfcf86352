"""The recorded figures guard the results, and the manual shows them."""

import importlib
import sys
from argparse import Namespace

import pytest
from support import ROOT

sys.path.append(str(ROOT / "scripts"))
pages = importlib.import_module("tools.pages")
recorded = importlib.import_module("tools.recorded")
check = importlib.import_module("cases.check")
Figure, Note = recorded.Figure, recorded.Note


def measured(*values, name="a/b/error"):
    notes = [Note(name, value, seed, tolerance=0.1) for seed, value in enumerate(values)]
    return recorded.figures_of(notes, "new")


@pytest.mark.parametrize("page", pages.pages(), ids=lambda page: page.stem)
def test_the_pages_agree_with_the_recorded_figures(page):
    text = page.read_text("utf-8")
    assert pages.filled(text, recorded.load()) == text, "Run scripts/benchmark.py tables."


def test_each_check_has_a_recorded_error():
    notes = [Note(name, 0.0, 0) for name in recorded.load()]
    for each in check.CHECKS.values():
        assert check.gap_in_guard(each, notes, seed=0) == ""
        assert "did not measure" in check.gap_in_guard(each, [], seed=0)
        assert "--record" in check.gap_in_guard(each, notes, seed=99)


def test_a_check_without_its_file_is_skipped(tmp_path, capsys):
    assert check.run_one("plant", Namespace(data=tmp_path))
    assert "skipped, because cascaded_tanks.csv" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("value", "worse"), [(0.5, False), (1.14, False), (1.16, True), (float("nan"), True)]
)
def test_an_error_beyond_its_tolerance_is_worse(value, worse):
    old = Figure(1.0, [0], "old", tolerance=0.1, margin=0.05)
    assert recorded.is_worse(measured(value)["a/b/error"], old) == worse


def test_an_error_is_compared_with_that_of_the_same_seeds():
    old = measured(1.0, 3.0, 5.0)["a/b/error"]
    assert (old.value, old.range) == (3.0, [1.0, 5.0])
    assert recorded.is_worse(measured(2.0)["a/b/error"], old)
    assert not recorded.is_worse(measured(2.0, 2.0, 2.0)["a/b/error"], old)


def test_recording_keeps_the_bar_and_the_tolerance(tmp_path):
    old = {"a/b/error": Figure(1.0, [0], "old", tolerance=0.5)}
    assert recorded.updated(old, measured(2.0), accept_worse=False)[0] == old
    figures, left_out = recorded.updated(old, measured(2.0), accept_worse=True)
    assert figures == {"a/b/error": Figure(2.0, [0], "new", tolerance=0.5)} and not left_out
    recorded.save(figures, tmp_path / "figures.json")
    assert recorded.load(tmp_path / "figures.json") == figures


def test_one_seed_does_not_replace_three():
    old = measured(1.0, 3.0, 5.0)
    figures, left_out = recorded.updated(old, measured(0.5), accept_worse=False)
    assert figures == old and "seeds [0, 1, 2]" in left_out[0]


def test_a_template_is_filled_again_and_the_rest_is_kept():
    template = "<!-- recorded\n| {a/b/error:.2g} | {a/b/error high:.2g} |\n-->\n"
    page = f"Before {{x}}\n{template}stale\n<!-- end recorded -->\nAfter\n"
    figures = measured(1e-8, 2.83e-8, 971.0)
    assert pages.filled(page, figures) == page.replace("stale", "\n| 2.8e-8 | 970 |\n")
    with pytest.raises(pages.PageError, match="a/b/error is not recorded"):
        pages.filled(page, {})
    with pytest.raises(pages.PageError, match="end recorded"):
        pages.filled(template + page, figures)
