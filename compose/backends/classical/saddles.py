"""The published methods for h(z) + P(Mz - b), on a user's split: f is their h, and every other term is in P."""

from functools import cached_property

from compose.backends.baselines.mfbs import MFBS
from compose.backends.condat_vu import CondatVu
from compose.backends.families.primal_dual import SaddleMethod
from compose.backends.ppg import PPG
from compose.backends.splits.primal_dual import Saddle
from compose.backends.splits.stack import lipschitz_split


class SaddleOnSplit(SaddleMethod):
    places = "fh"

    @cached_property
    def saddle(self) -> Saddle:
        return Saddle(self.form, sorted({*self.options.split._at("f")} & {*lipschitz_split(self.form)[0]}))


class PPGOnSplit(SaddleOnSplit, PPG):
    pass


class CondatVuOnSplit(SaddleOnSplit, CondatVu):
    pass


class MFBSOnSplit(SaddleOnSplit, MFBS):
    pass
