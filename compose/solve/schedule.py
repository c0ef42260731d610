"""When to test for optimality and to repair the duals. Work is counted, never timed, so runs repeat exactly."""

import math

from compose.certificate.verdict import Effort, RepairReport

#: A large repair is worth trying again if it is forecast to miss by no more than this factor.
RETRY_MARGIN = 3.0
#: The next projection of the duals expects a gap this much worse than the last one found, so that it seldom misses
#: narrowly twice. One projection says little, so the ratio changes by no more than the second factor.
GAP_MARGIN, GAP_CHANGE = 1.15, 3.0


class Schedule:
    """Tests take at most about a fifth of a run, and come when the rate so far says that one may pass."""

    def __init__(self, test_cost: float, iteration_cost: float, is_warm: bool) -> None:
        self._least = max(1, min(50, math.ceil(4 * test_cost / iteration_cost)))
        self._errors: list[tuple[int, float]] = []
        self._is_warm = is_warm
        self.next_test = 1 if is_warm else self._least

    def record(self, iteration: int, error: float, aim: float) -> None:
        self._errors.append((iteration, min([error, *(best for _, best in self._errors[-1:])])))
        wait = min(0.75 * self.remaining(aim, iteration), 0.6 * iteration if iteration < 100 else 0.25 * iteration + 35)
        if not self.has_rate and not self._is_warm and aim < error < 1:  # From a cold start the error began near 1.
            wait = min(wait, iteration * math.log(error / aim) / -math.log(error))
        if self._errors[-1][1] <= aim:  # The forecast has been met and the proof has not, so the rate says nothing.
            wait = 0.15 * iteration
        self.next_test = iteration + max(self._least if wait > self._least / 2 else self._least // 2 + 1, int(wait))

    @property
    def has_rate(self) -> bool:
        return len(self._errors) >= 2

    def remaining(self, aim: float, iteration: int) -> float:
        """The iterations still needed after this one, at the rate of the second half of the run."""
        if not self.has_rate:
            return math.inf
        now, error = self._errors[-1]
        then, before = self._error_at(now / 2)
        if error <= aim:
            return 0.0
        if not error < before < math.inf:
            return math.inf
        needed = now + (now - then) * math.log(error / aim) / math.log(before / error)
        return max(needed - iteration, 0.0)

    def remaining_at_length(self, aim: float) -> float:
        """Like `remaining`, for the long run, in which a first-order method often gains only a power of its count.

        Each doubling of the count then gains as much as the last, and at a steady rate twice as much. The last two
        doublings say where between those this run lies.
        """
        now, error = self._errors[-1]
        (then, before), (_, first) = self._error_at(now / 2), self._error_at(now / 4)
        if error <= aim or not error < before < math.inf:
            return 0.0 if error <= aim else math.inf
        gain, earlier = math.log(before / error), math.log(first / before)
        doublings, power = math.log(error / aim) / gain, math.log2(now / then)
        if (growth := min(gain / earlier if earlier else 2.0, 2.0)) > 1:
            doublings = math.log1p(doublings * (1 - 1 / growth)) / math.log(growth)
        return now * (2 ** min(doublings * power, 100.0) - 1)

    def has_stalled(self, least: int) -> bool:
        """Whether the last three quarters of a long run have not halved the error."""
        now, error = self._errors[-1]
        return now >= least and not error < 0.5 * self._error_at(now / 4)[1]

    def _error_at(self, iteration: float) -> tuple[int, float]:
        return next((entry for entry in reversed(self._errors[:-1]) if entry[0] <= iteration), self._errors[0])


class RepairSchedule:
    """When the test may repair the duals. After a repair that was too dear or fell far short, the next one waits."""

    def __init__(self) -> None:
        #: What repairs have cost.
        self.work = 0.0
        self._least_work = 0.0
        #: A repair that fell short is tried again from this residual on, or with this much work.
        self._retry_residual, self._retry_work = math.inf, 0.0

        #: None for a method whose duals are never projected.
        self.gap_ratio: float | None = 1.0
        #: Whether projections stand in for the repairs that factorise; and whether one has failed to find a bound.
        self.only_projects = self.has_failed = False

    def effort(self, aim: float, work: float, wants_bound: bool = False) -> Effort:
        most_residual = math.inf if work >= self._retry_work else self._retry_residual
        is_barred = work < self._least_work or self.only_projects
        return Effort(aim, work, -math.inf if is_barred else most_residual, self.gap_ratio, wants_bound)

    def record(self, effort: Effort, report: RepairReport) -> None:
        self.work += report.work
        if report.work_needed is not None:
            self._least_work = report.work_needed
        if report.residual_needed is not None:
            self._retry_residual, self._retry_work = RETRY_MARGIN * report.residual_needed, 2 * effort.work
        if report.gap_ratio is not None and (old := self.gap_ratio) is not None:
            self.gap_ratio = min(max(GAP_MARGIN * report.gap_ratio, old / GAP_CHANGE), GAP_CHANGE * old)
            self.has_failed |= report.gap_ratio == math.inf
