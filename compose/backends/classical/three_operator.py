"""min f(x) + g(x) + h(x), by the proxes of g and h in turn."""

from typing import ClassVar

import numpy as np

from compose.backends.admm import ADMM
from compose.backends.base import Step
from compose.backends.classical.adapter import Classical, Iterates, with_lipschitz_f
from compose.backends.splits.pieces import LINEAR, Direct, Piece, Pieces
from compose.backends.splits.total import Total


def davis_yin(split: Pieces, step: float, relaxation: float) -> Iterates:
    f, g, h = split.f, split.g, split.h
    z = np.zeros(split.size)
    while True:
        x = g.prox(z, step)
        w = h.prox(2 * x - z - step * f.gradient(x), step)
        z = z + relaxation * (w - x)
        yield {"x": x, "w": w, "z": z}


def douglas_rachford(split: Pieces, step: float, relaxation: float) -> Iterates:
    g, h = split.g, split.h
    z = np.zeros(split.size)
    while True:
        x = g.prox(z, step)
        y = h.prox(2 * x - z, step)
        z = z + relaxation * (y - x)
        yield {"x": x, "y": y, "z": z}


def peaceman_rachford(split: Pieces, step: float) -> Iterates:
    return douglas_rachford(split, step, relaxation=2.0)


def admm(split: Pieces, rho: float, theta: float) -> Iterates:
    g, h = split.g, split.h
    y = multiplier = np.zeros(split.size)
    while True:
        x = g.prox(y + multiplier / rho, 1 / rho)
        y = h.prox(x - multiplier / rho, 1 / rho)
        multiplier = multiplier - theta * rho * (x - y)
        yield {"x": x, "y": y, "lambda": multiplier}


class TwoProxes(Classical):
    """h takes its maps inside, so that K = I."""

    def refusal(self) -> str | None:
        if not _has_prox(self.split.h):
            return f"it needs K = I, and {self.split._obstacle(Total(self.form, self.split.h._indices))}"
        return super().refusal()


def _has_prox(piece: Piece) -> bool:
    return isinstance(piece, Direct) and piece._total.has_prox


class DavisYin(TwoProxes):
    name, title, generator = "davis_yin", "Three-operator splitting", davis_yin
    citation = "Davis and Yin (2017)"
    assumptions = "f has a Lipschitz gradient, g and h have proxes, and K = I."
    reduces = "douglas_rachford with no f, and ista with no h"
    step_names = ("step", "relaxation")
    recurrence = (
        r"x^{+} = \mathrm{prox}_{tg}(z)",
        r"w^{+} = \mathrm{prox}_{th}\left(2x^{+} - z - t\nabla f(x^{+})\right)",
        r"z^{+} = z + \rho\,(w^{+} - x^{+})",
    )

    def arranged(self, split: Pieces) -> Pieces:
        return with_lipschitz_f(split)._moved([], "h", absorbs=True)

    def steps(self) -> dict[str, Step]:
        step = self.gradient_step()
        limit, condition = 2 - step.value * self.split.f.lipschitz / 2, "0 < relaxation < 2 - step·L/2"
        return {"step": step, "relaxation": self.step("relaxation", 1.0, "1", condition, lambda rho: rho < limit)}


class DouglasRachfordOnSplit(TwoProxes):
    name, title, generator = "douglas_rachford", "Douglas-Rachford splitting", douglas_rachford
    citation = "Douglas and Rachford (1956); Lions and Mercier (1979)"
    assumptions = "g and h have proxes, and K = I. There is no f."
    reduces = "proximal_point with no h; on the dual problem it is admm"
    step_names: ClassVar[tuple[str, ...]] = ("step", "relaxation")
    lacks = "f"
    recurrence = (
        r"x^{+} = \mathrm{prox}_{tg}(z)",
        r"y^{+} = \mathrm{prox}_{th}(2x^{+} - z)",
        r"z^{+} = z + \rho\,(y^{+} - x^{+})",
    )

    def arranged(self, split: Pieces) -> Pieces:
        """Smooth terms join h if they can, else g. If neither will do, they get g to themselves."""
        smooth, split = split._at("f"), split._moved([LINEAR], "g", absorbs=True)
        ways = [split._moved(smooth, "h", True), split._moved(smooth, "g", True)]
        ways.append(ways[1]._moved(split._at("g"), "h", True))
        return next((way for way in ways if _has_prox(way.g) and _has_prox(way.h)), ways[0])

    def steps(self) -> dict[str, Step]:
        return {
            "step": self.step("step", 1.0, "1", "step > 0", lambda t: True),
            "relaxation": self.step("relaxation", 1.0, "1", "0 < relaxation < 2", lambda rho: rho < 2),
        }


class PeacemanRachford(DouglasRachfordOnSplit):
    name, title, generator = "peaceman_rachford", "Peaceman-Rachford splitting", peaceman_rachford  # type: ignore[assignment]
    citation = "Peaceman and Rachford (1955); Lions and Mercier (1979)"
    assumptions = "g and h have proxes, and K = I. There is no f. It converges if one part is strongly convex."
    reduces = "douglas_rachford with relaxation 2"
    step_names = ("step",)
    recurrence = (*DouglasRachfordOnSplit.recurrence[:2], r"z^{+} = z + 2\,(y^{+} - x^{+})")

    def steps(self) -> dict[str, Step]:
        return {"step": super().steps()["step"]}


class ADMMOnSplit(DouglasRachfordOnSplit):
    name, title, generator = "admm", ADMM.title, admm  # type: ignore[assignment]
    citation, reduces = ADMM.citation, "douglas_rachford in the variable y - λ/rho, with step 1/rho"
    step_names = ("rho", "theta")
    recurrence = (
        r"x^{+} = \mathrm{prox}_{g/\rho}(y + \lambda/\rho)",
        r"y^{+} = \mathrm{prox}_{h/\rho}(x^{+} - \lambda/\rho)",
        r"\lambda^{+} = \lambda - \theta\rho\,(x^{+} - y^{+})",
    )

    def steps(self) -> dict[str, Step]:
        steps = ADMM(self.form, self.options).published_steps()
        return {name: steps[name] for name in self.step_names}
