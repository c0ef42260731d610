"""The attempt that solves independent blocks apart."""

from compose.certificate.primal import Primal
from compose.planner.choice import Split
from compose.report.outcome import Ending
from compose.solve import claims
from compose.solve.run import Attempt, Run


def independent_blocks(run: Run, split: Split) -> Attempt:
    """The blocks' points together; or their rays, since one block without a solution leaves the whole without."""
    solved, joined = [], split.components.joined
    run.note(split.description)
    for block, choice in split.parts:
        solved.append((block, outcome := run.subsolve(choice)))
        run.budget.work += choice.prepared.estimate.total
        if outcome.ray and outcome.ending is Ending.INFEASIBLE:
            ray = joined([(block, outcome.ray)])
            yield from claims.from_ray(run, "infeasible", ray, Primal(run.certificate.sizes, ray.x))
            return
    run.budget.iterations += max(outcome.iterations for _, outcome in solved)
    run.method, run.is_handed_over = max(solved, key=lambda each: each[0].columns.size)[1].method, True
    if rays := [(block, outcome.ray) for block, outcome in solved if outcome.ray]:
        yield from claims.from_ray(run, "unbounded", joined(rays), run.best if run.best and run.best.dual else None)
    else:
        yield run.trial(joined([(block, outcome.found.point) for block, outcome in solved]), run.final_work)
