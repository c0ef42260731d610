"""Messages about a form, with its functions under the names that the user typed."""

import re

from compose.canonical.model import Compiled, Model
from compose.expressions import short

#: These only add up or weigh the function that they are applied to.
_LINEAR = ("sum", "mean", "multiply", "trace")


def in_users_words(text: str, model: Model, compiled: Compiled) -> str:
    """`l1` is lowered to a sum of `abs`, and `logistic` to one of `softplus`, which is all that a method sees."""
    form, typed = compiled.lowered.form, {}
    # Where several summands share a function, a composed one is what a method objects to.
    for index in [*form.indices("composed"), *form.indices("prox", "smooth")]:
        name, (source,) = form.terms[index].function.name, form.terms[index].sources
        if name in text and name not in typed and source < len(model.summands):
            calls = re.findall(r"(\w+)\(", short(model.summands[source][0]))
            typed[name] = name if name in calls else next((call for call in calls if call not in _LINEAR), name)
    return re.sub(r"\b\w+\b(?!\()", lambda word: typed.get(word[0], word[0]), text)
