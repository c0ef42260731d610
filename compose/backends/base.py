"""What a method declares to the planner, and what it yields to the solve loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from compose.arrays import MAPPED_SIZE, Array, keep_freed_pages
from compose.canonical.form import Form, Point


@dataclass(frozen=True)
class Options:
    """What the user asked of a method."""

    tol: float = 1e-6
    textbook: bool = False
    steps: Mapping[str, float] = field(default_factory=dict)
    #: A callback wants to see every iterate, which an engine cannot show.
    watched: bool = False
    #: The problem is being solved again and again, so the planner takes the cheapest method and prefers none.
    repeated: bool = False
    #: Whether an engine prints its own log.
    verbose: bool = field(default=False, compare=False)
    #: The form as `Pieces`, if the user gave a split or asked for a method that is written against one.
    split: Any = None


@dataclass
class Workspace:
    """What methods leave for the next solve of a problem. Its reader checks that a piece still fits the form."""

    #: The forecast of a factorisation, with the counts of rows and entries that it was made for.
    forecast: tuple[Any, Any] | None = None
    #: Each engine's solver, by its name. It is updated in place while the matrices keep their patterns.
    engines: dict[str, Any] = field(default_factory=dict)
    #: Coordinate descent's columns and its last move, for as long as the maps are the same.
    trail: Any = None


@dataclass(frozen=True)
class Step:
    """A step size, the formula that gave it, and the range in which the theorem holds."""

    value: float
    formula: str
    valid_range: str = ""
    in_range: bool = True


@dataclass(frozen=True)
class Estimate:
    """A method's forecast of its own work, in the units of `Operator.cost`, made without any costly constant."""

    setup: float
    per_iteration: float
    iterations: float
    #: In bytes, beyond a few vectors.
    memory: float = 0.0
    #: The work of an iteration by its kind, where kinds run at different rates; and which set of rates applies.
    parts: Mapping[str, float] = field(default_factory=dict)
    variant: str = ""

    @staticmethod
    def of_parts(
        variant: str, setup: float, parts: Mapping[str, float], iterations: float, memory: float
    ) -> "Estimate":
        return Estimate(setup, sum(parts.values()), iterations, memory, parts, variant)

    @property
    def total(self) -> float:
        return self.setup + self.per_iteration * self.iterations


@dataclass(frozen=True)
class Iterate:
    """One state of a method. It stays valid until the next is drawn, and the loop asks for few of the points."""

    point: Callable[[], Point]
    #: The method's variables under their names in its paper.
    names: Mapping[str, Array] = field(default_factory=dict)
    #: True asks for the optimality test now, False says that it cannot pass yet, None leaves it to the loop.
    test_now: bool | None = None
    #: How many of the forecast's iterations this one cost, for a method whose subproblems grow harder.
    effort: float = 1.0
    #: Something to tell the user, such as a constant that had to be raised.
    note: str = ""
    #: A claim. The point then holds the ray: Farkas multipliers as its duals, or a direction as its x.
    verdict: Literal["infeasible", "unbounded"] | None = None
    #: How many of the method's own iterations lie behind this one.
    count: int = 1
    #: The end of an engine's run: it is worth a thorough test, since the next iterate costs a whole new solve.
    conclusive: bool = False
    #: The method's own measure of the `tol` that it has reached. It shows a stall without a test, and proves nothing.
    error: float | None = None


@dataclass(frozen=True)
class Alias:
    """Says that a method runs as the one with this name, and why the two are the same."""

    name: str
    reason: str


class Method(ABC):
    """A method, set up for one form. Constructing it is cheap: constants are computed when first read."""

    name: ClassVar[str]
    title: ClassVar[str]
    citation: ClassVar[str]
    #: What the method needs of a problem, in a sentence.
    assumptions: ClassVar[str]
    step_names: ClassVar[tuple[str, ...]] = ()
    #: The rewrites that the accelerated form wants applied first, by name.
    conditioning: ClassVar[tuple[str, ...]] = ()
    #: Whether it asks nothing of a smooth term but one gradient an iteration, as distributed rows need.
    takes_distributed: ClassVar[bool] = False
    #: Those of f, g and h to which a user's split may move a term.
    places: ClassVar[str] = ""
    #: Why its iterates ended, if that is for the user to mend.
    last_words = ""
    #: Whether another method would take over if this one gave up. If not, it tries even its dearest fallbacks.
    has_successor = True

    def __init__(self, form: Form, options: Options, workspace: Workspace | None = None) -> None:
        self.form, self.options, self.workspace = form, options, workspace or Workspace()
        if form.size >= MAPPED_SIZE:
            keep_freed_pages()

    @abstractmethod
    def refusal(self) -> str | None:
        """Why the method cannot solve this form, or None if it can."""

    @abstractmethod
    def estimate(self) -> Estimate: ...

    @abstractmethod
    def iterate(self, start: Point) -> Iterator[Iterate]:
        """Yield after every iteration. Return only when no more progress is possible."""

    def least_estimate(self) -> Estimate:
        """A lower bound that is quicker to make, for a method whose `estimate` takes a symbolic factorisation."""
        return self.estimate()

    def default_for(self, even_unsplit: bool) -> str | None:
        """The structure for which this method is the default, if the form has it.

        A form with no composed term is left to the methods that need no splitting, unless `even_unsplit`.
        """
        return None

    @property
    def is_self_scaling(self) -> bool:
        """Whether it wants this form as it is, with none of the conditioning that it asks for otherwise."""
        return False

    @property
    def alias(self) -> Alias | None:
        """The method that this one is, in disguise, on this form and with these options."""
        return None

    def constants(self) -> dict[str, float]:
        """Those of "lipschitz", "strong_convexity" and "operator_norm" that describe the method's split."""
        return {}

    def steps(self) -> dict[str, Step]:
        return {}

    def techniques(self) -> list[str]:
        """The structure that the method exploits by itself, each in a phrase, for the plan's list of rewrites."""
        return []

    def step(self, name: str, default: float, formula: str, valid_range: str, valid: Callable[[float], bool]) -> Step:
        """The user's value for a step if there is one, else the default."""
        if name in self.options.steps:
            value = float(self.options.steps[name])
            return Step(value, "set by the user", valid_range, valid(value))
        return Step(default, formula, valid_range)
