from pathlib import Path

import jsonschema
import pytest
import yaml

from raresim_cli.spec.load import load_plan
from raresim_cli.spec.schema import json_schema
from raresim_cli.spec.starters import STARTERS
from raresim_cli.spec.top import COMMANDS

CONFIGS = sorted((Path(__file__).parents[2] / "configs").rglob("*.yaml"))


@pytest.fixture(scope="module")
def validator():
    schema = json_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_shipped_specs_fit_as_written_and_as_stored(validator, path):
    validator.validate(yaml.safe_load(path.read_text()))
    validator.validate(load_plan(path, None).resolved)


@pytest.mark.parametrize("command", COMMANDS)
def test_starters_load_and_fit(validator, command):
    spec = yaml.safe_load(STARTERS[command])
    validator.validate(spec)
    assert load_plan(spec, None).command == command


@pytest.mark.parametrize(
    "change",
    [
        {"sampels": 1},
        {"n": [[1]]},
        {"n": {"from": 1}},
        {"distribution": {"type": "gamma", "rate": 1}},
        {"distribution": {"type": "clipped", "of": {"type": "normal", "sigma": 1}}},
        {"event": {"any_of": [{"at_lest": 1}]}},
        {"methods": [{"name": "oet", "alpha": 1}]},
    ],
)
def test_the_schema_refuses_mistakes(validator, change):
    assert not validator.is_valid(yaml.safe_load(STARTERS["tail"]) | change)
