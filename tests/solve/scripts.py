"""Runs on small forms, with methods and clocks that do as a test says."""

import time

import numpy as np

from compose.backends.base import Iterate, Options
from compose.budget import Budget
from compose.canonical.form import Point
from compose.certificate import Certificate
from compose.planner import METHODS, Choice
from compose.solve.attempts import solve_form
from compose.solve.run import Run


def form_of(problem):
    return problem._model.compiled(False).regrouped.form


def point_in(form, x):
    return Point(np.array(x, dtype=float), form.origin().duals)


def run_on(problem, budget=None, tol=1e-6):
    run, form = Run(budget or Budget(), tol, solve_form), form_of(problem)
    run.begin(Certificate(form, tol), form.origin(), "scripted")
    return run


def choice_for(problem, method="auto"):
    return Choice(form_of(problem), method, Options())


def script(monkeypatch, name, points, then=lambda: None):
    """The method's first run yields these points, calls `then` and ends. Its later runs are real."""
    real, runs = METHODS[name].iterate, []

    def scripted(method, start):
        for x in points:
            yield Iterate(lambda x=x: point_in(method.form, x), test_now=True)
        then()

    def iterate(method, start):
        runs.append(start)
        return scripted(method, start) if len(runs) == 1 else real(method, start)

    monkeypatch.setattr(METHODS[name], "iterate", iterate)
    monkeypatch.setattr(METHODS[name], "conditioning", ())
    return runs


class Clock:
    """It advances by `tick` whenever it is read, and by what a test adds to `now`."""

    def __init__(self, monkeypatch, tick=0.0):
        self.now, self.tick = 0.0, tick
        monkeypatch.setattr(time, "perf_counter", self)

    def __call__(self):
        self.now += self.tick
        return self.now
