"""The page on atoms lists exactly what there is."""

import re
from pathlib import Path

import numpy as np
import pytest

import compose.language as co
from compose.atoms import REGISTRY
from compose.expressions import Variable

PAGE = (Path(__file__).parents[2] / "docs" / "atoms.md").read_text(encoding="utf-8")


def rows(section):
    text = PAGE.split(f"\n## {section}\n")[1].split("\n## ")[0]
    lines = (line.strip("|") for line in text.splitlines() if line.startswith("| "))
    return [[cell.strip().replace(r"\|", "|") for cell in re.split(r"(?<!\\)\|", line)] for line in lines]


def names(cell):
    return re.findall(r"`(\w+)\(", cell)


def test_every_function_is_listed_once():
    listed = [name for row in rows("Functions") for name in names(row[0])]
    assert sorted([*listed, "Atom", "symbolic_atom"]) == sorted(co.__all__)


def test_the_atoms_are_the_registry():
    listed = {row[0]: row[2:] for row in rows("What the methods see") if len(row) == 6 and row[0] != "atom"}
    fields = ("formula", "gradient_formula", "prox_formula", "constants")
    assert listed == {name: [getattr(atom, field) for field in fields] for name, atom in REGISTRY.items()}


X = Variable((2, 2))
FURTHER_ARGUMENTS = {
    **dict.fromkeys(["maximum", "minimum", "rel_entr", "kl_div"], (X.T,)),
    **dict.fromkeys(["sum_largest", "sum_smallest", "group_l1"], (2,)),
    **dict.fromkeys(["quantile_loss", "cvar"], (0.5,)),
    "scalene": (1, 2),
    "matrix_frac": (np.eye(2),),
    "quad_over_lin": (X[0, 0],),
    "sorted_l1": (np.ones(4),),
}


@pytest.mark.parametrize(
    "row", [row for row in rows("Functions") if row[-2] in ("convex", "concave")], ids=lambda r: r[0]
)
def test_curvature_and_monotonicity(row):
    for name in names(row[0]):
        function, others = getattr(co, name), FURTHER_ARGUMENTS.get(name, ())
        assert function(X, *others).curvature == row[3].upper()
        alike, unlike = (co.exp(X) - 1, co.log(X))[:: 1 if row[3] == "convex" else -1]
        assert function(alike, *others).is_dcp() == (row[4] == "rises")
        assert function(unlike, *others).is_dcp() == (row[4] == "falls")
        if row[4] == "with size":
            assert function(co.exp(X), *others).is_convex() and function(-co.exp(X), *others).is_convex()
