"""The size check and the factorisations' budget follow the same limits."""

import pytest

import compose as co
from compose import limits
from compose.operators import memory_budget


def assert_limited_to_a_gigabyte():
    assert memory_budget() == 1e9 / 4
    co.Variable(10**7)
    with pytest.raises(co.ShapeError, match="may use 1 GB"):
        co.Variable(10**8)


def test_the_limit_of_a_container(monkeypatch, tmp_path):
    (tmp_path / "unlimited").write_text("max\n")
    (tmp_path / "limited").write_text("1000000000\n")
    monkeypatch.setattr(limits, "_CONTAINER_LIMITS", [tmp_path / name for name in ("absent", "unlimited", "limited")])
    monkeypatch.setattr(limits, "_machine_limit", limits._machine_limit.__wrapped__)
    assert_limited_to_a_gigabyte()


def test_the_limit_of_the_address_space(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", {resource.RLIMIT_AS: (10**9, resource.RLIM_INFINITY)}.get)
    assert_limited_to_a_gigabyte()
