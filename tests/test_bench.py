"""The harness's own logic. Nothing here depends on how fast anything runs."""

import pytest

from bench import harness


@pytest.fixture(autouse=True)
def _short_samples(monkeypatch):
    monkeypatch.setattr(harness, "_SHORTEST_SAMPLE", 0)


@pytest.mark.slow
def test_a_race_prints_a_row_per_contender(capsys):
    contenders = {"ours": lambda: [3.0, 4.0], "peer": lambda: [3.0, 4.05]}
    results = harness.race("Title", contenders, work=1, tolerance=0.02, repeats=2)
    assert [len(result.times) for result in results.values()] == [2, 2]
    assert capsys.readouterr().out.splitlines()[-1].endswith("| 1.0e-02 |")


@pytest.mark.slow
@pytest.mark.parametrize("answer", [1.1, float("nan")])
def test_a_different_answer_voids_the_race(answer):
    with pytest.raises(harness.DisagreementError, match="peer"):
        harness.race(
            "", {"ours": lambda: 1.0, "peer": lambda: answer}, work=1, tolerance=0.01, repeats=1
        )
