"""Raw data against Clarabel. The full set runs in benchmarks/reliability/real_data.py."""

import pytest

from benchmarks.reliability import real_data


def check(cases):
    assert cases
    for name, model in cases:
        problem, excess = real_data.compare(model)
        assert problem.status == "optimal", name
        assert excess <= 1e-5, name


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "diabetes", "linnerud"])
def test_bundled_data(name):
    check([case for case in real_data.bundled_cases() if case[0].startswith(name)])


@pytest.mark.parametrize("name", ["ham", "coffee"])
def test_fused_logistic_regression_on_spectra(data_dir, name):
    check([case for case in real_data.fused_logistic_cases(data_dir) if case[0].startswith(name)])


@pytest.mark.parametrize("name", ["gasoline", "snp500", "cgh", "hair_dryer"])
def test_other_data(data_dir, name):
    check([case for case in real_data.other_cases(data_dir) if case[0].startswith(name)])


def test_a_case_that_the_peer_cannot_solve_does_not_pass(monkeypatch):
    monkeypatch.setattr(real_data, "clarabel", lambda problem, accuracy: "failed")
    with pytest.raises(AssertionError):
        check([next(real_data.bundled_cases())])
