"""The released interface: no name is withdrawn, and no argument is moved, renamed or changed.

``interface.json`` lists what has been released. At a release, add the new names to it by running
this file, which keeps every entry that is there.
"""

import inspect
import json
import warnings
from functools import cache
from pathlib import Path

import pytest

import flodestat as fs

RECORDED = Path(__file__).with_name("interface.json")
RELEASED = json.loads(RECORDED.read_text()) if RECORDED.exists() else {}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
MODULES = {
    "datasets": "load_gait load_weather",
    "simulation": "simulate_flode simulate_fhist simulate_fconc Simulation",
    "metrics": "mape integrated_error integrated_squared_error coverage ie ise",
}


def arguments(value):
    if not (inspect.isroutine(value) or inspect.isclass(value)):
        return None
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(value).parameters.values()
    ]


@cache
def interface():
    """Return every public name, with its arguments if it can be called."""
    truth = fs.simulation.simulate_flode(12, 12, rng=0)
    model = fs.flode("y ~ x", truth.data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = model.fit()
        objects = [
            truth,
            truth.data,
            model,
            fs.fhist("y ~ x", truth.data),
            fs.fconc("y ~ x", truth.data),
            res,
            res.bootstrap(3, rng=0),
            res.get_prediction(),
            model.cross_validate(2, rng=0),
            fs.compare("y ~ x", truth.data, folds=2, rng=0, models=["fconc"]),
            model.design(1.0),
        ]
    found = {name: arguments(getattr(fs, name)) for name in fs.__all__}
    for module, names in MODULES.items():
        for name in names.split():
            found[f"{module}.{name}"] = arguments(getattr(getattr(fs, module), name))
    for one in objects:
        for name in dir(one):
            if not name.startswith("_") or name in ("__len__", "__getitem__", "__iter__"):
                method = inspect.isroutine(getattr(type(one), name, None))
                key = f"{type(one).__name__}.{name}"
                found[key] = arguments(getattr(one, name)) if method else None
    return found


def breaches(released, present):
    """Yield each way in which a call that used to work would fail or mean something else."""
    by_name = {name: (place, *rest) for place, (name, *rest) in enumerate(present)}
    for place, (name, kind, default) in enumerate(released):
        if name not in by_name:
            yield f"{name} is withdrawn"
            continue
        new_place, new_kind, new_default = by_name.pop(name)
        if kind in POSITIONAL and (new_place != place or new_kind not in (kind, POSITIONAL[1])):
            yield f"{name} has moved"
        if default is not None and new_default != default:
            yield f"{name} has another default"
    for name, (_, kind, default) in by_name.items():
        if default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_the_calls_that_it_took(name):
    assert name in interface()
    if RELEASED[name] is not None:
        assert not list(breaches(RELEASED[name], interface()[name]))


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, c=2: 0, "b is withdrawn"),
        (lambda a, c=2, b=1: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, b=5, c=2: 0, "b has another default"),
        (lambda a, b=1, c=2, *, d: 0, "d is new and required"),
    ],
)
def test_a_breach_is_noticed(changed, fault):
    released = arguments(lambda a, b=1, c=2: 0)
    assert fault in breaches(released, arguments(changed))
    assert not list(breaches(released, arguments(lambda a, b=1, c=2, d=3: 0)))


if __name__ == "__main__":
    for name, released in RELEASED.items():
        assert not list(breaches(released or [], interface()[name] or [])), name
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    RECORDED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
