"""The `list` command. Its entries come from the models that validate a spec, the registry and configs/."""

from collections.abc import Iterable, Iterator

import yaml

from raresim_cli.cli.examples import example_paths
from raresim_cli.cli.options import Topic
from raresim_cli.estimators.registry import METHOD_NAMES, method_class
from raresim_cli.report.layout import paragraph
from raresim_cli.report.numbers import brief
from raresim_cli.report.words import METHODS, TWIST
from raresim_cli.spec.fields import Model
from raresim_cli.spec.laws.building import law_types
from raresim_cli.spec.methods import MethodModel, method_model
from raresim_cli.spec.top import QUESTIONS

Entries = Iterator[tuple[str, str]]


def listing(topic: Topic, width: int) -> str:
    make, closing = {
        Topic.laws: (
            _laws,
            "Write a law as {type: gamma, shape: 2, rate: 1}. A key in [brackets] has a default or an alternative.",
        ),
        Topic.methods: (_methods, f"Write a method with options as {{name: oet, twist: 1}}. {TWIST}"),
        Topic.examples: (_examples, "To try one: raresim init NAME | raresim run -"),
    }[topic]
    entries = dict(make())
    indent = max(map(len, entries)) + 2
    lines = [paragraph(text, width, name.ljust(indent)) for name, text in entries.items()]
    return "\n".join([*lines, "", paragraph(closing, width)])


def _summary(documented: type) -> str:
    return (documented.__doc__ or "").partition("\n")[0]


def _keys(model: type[Model], without: Iterable[str] = ()) -> list[str]:
    return [
        key if info.is_required() else f"[{key}]" if info.default is None else f"[{key}={brief(info.default)}]"
        for key, info in zip(model.keys(), model.model_fields.values(), strict=True)
        if key not in without
    ]


def _laws() -> Entries:
    for name, model in law_types().items():
        yield name, f"{_summary(model)} Keys: {', '.join(_keys(model))}."


def _methods() -> Entries:
    for name in METHOD_NAMES:
        classes = {command: method for command in QUESTIONS if (method := method_class(name, command))}
        options = {key: None for method in classes.values() for key in _keys(method_model(method), MethodModel.keys())}
        words = METHODS.get(name) or _summary(next(iter(classes.values()))).rstrip(".")
        commands = "every command" if len(classes) == len(QUESTIONS) else ", ".join(classes)
        yield name, f"{words[0].upper()}{words[1:]}. For {commands}." + f" Keys: {', '.join(options)}." * bool(options)


def _examples() -> Entries:
    for name, path in example_paths().items():
        spec = yaml.safe_load(path.read_text(encoding="utf-8"))
        yield name, f"({spec['command']}) {spec.get('description', '').partition('. The ')[0].rstrip('.')}."
