"""compose as a contestant: on default options, with a method forced, or as published."""

from benchmarks.measure import Clock, Solver, solve_natively
from benchmarks.problems import Case

#: Long enough to compile a kernel that is not in the cache.
GRACE = 15.0


def _run(case: Case, method: str, clock: Clock) -> str:
    problem, values = solve_natively(case, method=method, tol=case.tol, time_limit=clock.limit)
    # Unlike a peer, compose must also know that it has finished.
    clock.hand_in(*(values if problem.status == "optimal" else [None]))
    return problem.result.method if method == "auto" else ""


def _run_textbook(case: Case, method: str, clock: Clock) -> None:
    """The bare iteration, without the solve loop, so that it pays for no stopping test."""
    import compose as co
    from compose.backends.base import Options
    from compose.canonical.model import Model
    from compose.planner import Choice

    problem, variables = case.model(co)
    compiled = Model(problem.objective, problem.constraints).compiled(True)
    form = compiled.regrouped.form
    prepared = Choice(form, method, Options(case.tol, textbook=True)).prepared

    def values():
        x = prepared.rewritten.restore(state.point()).x
        return [compiled.lowered.layout.read(x, variable) for variable in variables]

    for state in prepared.method.iterate(prepared.rewritten.enter(form.origin())):  # noqa: B007
        if clock.watch(values):
            return
    clock.hand_in(*values())


def forced(method: str, grace: float = GRACE) -> Solver:
    return Solver("compose" if method == "auto" else method, _run, (method,), grace, rehearses=True)


def textbook(method: str) -> Solver:
    return Solver(method, _run_textbook, (method,), GRACE)


def textbook_choice(case: Case) -> str:
    import compose as co

    return case.model(co)[0].plan(textbook=True).method


DEFAULT = forced("auto")
