"""The size check and the factorisations' budget follow the same limits."""

import pytest

import compose as co
from compose import budget
from compose.budget import memory_budget


def assert_limited_to_a_gigabyte():
    assert memory_budget() == 1e9 / 4
    co.Variable(10**7)
    with pytest.raises(co.ShapeError, match="may use 1 GB"):
        co.Variable(10**8)


def test_the_limit_of_a_container(monkeypatch, tmp_path):
    (tmp_path / "unlimited").write_text("max\n")
    (tmp_path / "limited").write_text("1000000000\n")
    monkeypatch.setattr(budget, "_CONTAINER_LIMITS", [tmp_path / name for name in ("absent", "unlimited", "limited")])
    monkeypatch.setattr(budget, "_machine_limit", budget._machine_limit.__wrapped__)
    assert_limited_to_a_gigabyte()


@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_limits_of_the_process(monkeypatch, kind):
    resource = pytest.importorskip("resource")
    limits = {getattr(resource, kind): 10**9}
    monkeypatch.setattr(resource, "getrlimit", lambda each: (limits.get(each, resource.RLIM_INFINITY),) * 2)
    assert_limited_to_a_gigabyte()
