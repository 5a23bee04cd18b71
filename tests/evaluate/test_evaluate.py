"""Evaluation, significance and the report."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import FOLDERS, ROOT, rates, table, thin

from kaldi_mllr.evaluate.significance import matched_pairs, rate_interval


def test_evaluate_takes_methods_and_tables(cli, est):
    thin(count=20)
    est("--write-gmms=ark:gmms.10")
    est("--space=feature", out="ark:trans")
    methods = ["auto", "auto transforms-only", str(ROOT / "conf/feature.yaml")]
    tables = ["ours=ark:gmms.{n}", "ark:out.ark", "ark,t:trans"]
    unadapted, *found = rates(
        cli, "--ali-dir=exp/tri1_ali_test", "--amounts=10", *FOLDERS, *methods, *tables
    )
    assert found[:3] == pytest.approx(found[3:], abs=0.6) and found[0] < unadapted / 2


def test_demo_and_report(cli, tmp_path, wheel):
    said = wheel.said
    shutil.copytree(wheel.demo, tmp_path / "a demo")
    assert "synthetic" in said and "unadapted" in said and "f2-10  one seven five" in said
    assert (tmp_path / "a demo/aligned/textgrids/f2-10.TextGrid").exists()
    assert len(table(tmp_path / "a demo/exp/tri1_adapted/xforms.ark")) == 4
    text = (tmp_path / "a demo/result.json").read_text().replace('"f2"', '"</script><b>@SCRIPT@"')
    (tmp_path / "hostile.json").write_text(text.replace('"auto"', r'"_$\\x$<i>"'))
    cli("report", f"--write-plot={tmp_path}/plot.png", tmp_path / "hostile.json", tmp_path / "page")
    page = (tmp_path / "page").read_text()
    assert page.count("</script>") == 2 and "<b>" not in page and "<i>" not in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    cli("report", tmp_path / "a demo/exp/tri1_adapted", tmp_path / "page")


def test_significance_against_scipy():
    stats, rng = pytest.importorskip("scipy.stats"), np.random.default_rng(0)
    before = rng.poisson(2.0, 2000)
    # With one degree of freedom, Student's distribution is Cauchy's, and here t is 3.
    assert matched_pairs([1, 2], [0, 0]) == pytest.approx(1 - 2 * np.arctan(3) / np.pi)
    assert matched_pairs([1, 2], [0, 1]) is matched_pairs([5], [0]) is None
    expected = stats.norm.interval(0.95, 10 * before.mean(), 10 * stats.sem(before))
    assert rate_interval(before, np.full(2000, 10)) == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("speakers", [2, 3, 5, 10, 40])
@pytest.mark.parametrize("shape", [2, 20])
def test_intervals_cover_the_true_rate(speakers, shape):
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        words = rng.integers(50, 300, speakers)
        low, high = rate_interval(
            rng.poisson(words * rng.gamma(shape, 0.2 / shape, speakers)), words
        )
        covered.append(low <= 20 <= high)
    assert 0.93 < np.mean(covered) <= (0.98 if speakers >= 10 else 1)
    assert rate_interval(np.array([3]), np.array([10])) is None


def test_evaluate_refuses_transforms_that_saw_scored_transcripts(cli, est):
    est("--space=feature", "--method=full", out="ark:exp/tri1_ali_test/trans.1")
    Path("data/test/test_utts").unlink()
    cli("evaluate", "--ali-dir=exp/tri1_ali_test", *FOLDERS, fails="fitted to the transcript")


def test_evaluate_makes_a_papers_tables_and_keeps_its_rows(cli, work):
    words = ["--ali-dir=exp/tri1_ali_test", "--amounts=1,10", *FOLDERS, "full", "auto"]
    done = cli("evaluate", "--write-result=result.json", *words)
    head, *lines = done.out.splitlines()
    assert head.split()[:4] == ["method", "utterances", "seconds", "WER"] and len(lines) == 5
    assert "full, 1: no speaker was adapted to" in done.err and "auto, 1: no" not in done.err
    result = json.loads(Path("result.json").read_text())
    _, none, full, few, auto = rows = result["rows"]
    assert [row["adapted_speakers"] for row in rows] == [0, 0, 4, 4, 4]
    assert re.search(rf"\| full +\| - +\| {full['wer']:.2f} \(4/4\)", done.err)

    tests = {(t["method"], t["against"], t["utterances"]): t for t in result["comparisons"]}
    assert len(tests) == 4 and ("auto", "full", 1) not in tests
    errors = ([n for s in row["speakers"].values() for n in s["errors"]] for row in (auto, full))
    test = tests["auto", "full", 10]
    assert test["p"] == matched_pairs(*errors) and test["difference"] == auto["wer"] - full["wer"]
    cell = f"{test['difference']:+.2f} ("
    assert cell in done.err and none["wer"] > few["wer"]
    cli("report", "result.json", "page")
    assert cell in Path("page").read_text()


def test_a_table_of_unchanged_gmms_counts_as_nobody_adapted(cli, est):
    est("--method=full", "--mllr-min-count=1e6", "--write-gmms=ark:same")
    words = ["--ali-dir=exp/tri1_ali_test", "--amounts=1", *FOLDERS, "ark:same", "ark:same"]
    said = cli("evaluate", "--format=paper", *words).out
    assert re.search(r"\| ark:same +\| - ", said) and re.search(r"\| ark:same' +\| - ", said)


def test_a_method_that_adapted_nobody_is_plotted_and_marked(cli, work):
    words = ["--ali-dir=exp/tri1_ali_test", "--amounts=1", *FOLDERS, "full", "auto"]
    cli("evaluate", "--write-result=result.json", *words)
    cli("report", "--write-plot=plot.svg", "result.json", "page")
    labels = re.findall(r"<!-- +(.*?) -->", Path("plot.svg").read_text())
    assert {"full", "auto", "nobody adapted"} <= {*labels}
