import pytest

from jaxepi.cli import execute
from jaxepi.papers import PAPERS


@pytest.mark.slow
def test_every_reference_value_is_met_and_the_report_gives_verdicts(tmp_path):
    assert execute(["reproduce", "-o", str(tmp_path)]) == 0
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "| Hopf point: eta | 3.8830 | 3.882990428 | 3.882990428 | agrees |" in report
    assert "| discounted optimum | 59.4% | 0.59754425" in report and "| differs |" in report
    assert len(list(tmp_path.glob("*.png"))) == report.count("![") == 19
    assert execute(["reproduce", "-o", str(tmp_path)]) == 2


def test_a_missed_value_fails_the_command(tmp_path, monkeypatch):
    monkeypatch.setattr(PAPERS["feedback"], "reproduce", lambda paper: paper.number("wrong", 1.0, 2.0))
    assert execute(["reproduce", "-o", str(tmp_path), "--paper", "feedback"]) == 1
    assert "WE MISS" in (tmp_path / "report.md").read_text(encoding="utf-8")


def test_one_paper_is_reproduced_by_itself(tmp_path):
    assert execute(["reproduce", "-o", str(tmp_path), "--paper", "feedback"]) == 0
    assert (
        len(list(tmp_path.glob("feedback-*.png")))
        == (tmp_path / "report.md").read_text(encoding="utf-8").count("![")
        == 4
    )
