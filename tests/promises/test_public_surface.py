"""A program that was written against a release's names, flags and JSON still finds them all."""

import json

from support import surface

from pipeline import Learner, Limits


def recorded(release, part):
    return json.loads((release / "surface.json").read_text())[part]


def test_every_name_is_there_and_takes_the_same_calls(release):
    present = surface.python_names()
    for name, old in recorded(release, "python").items():
        assert name in present
        if old is None:
            continue
        new, named = present[name], [each for each in old if not each[1].startswith("VAR_")]
        by_position = [each for each in named if each[1] != "KEYWORD_ONLY"]
        assert [each[:2] for each in new[: len(by_position)]] == [each[:2] for each in by_position], name
        optional = {each[0]: each[2] or each[1].startswith("VAR_") for each in new}
        assert all(each[0] in optional and optional[each[0]] >= each[2] for each in named), name
        assert all(optional[added] for added in optional.keys() - {each[0] for each in named}), name


def test_the_learner_takes_the_keywords_that_its_signature_did_not_list(tmp_path):
    options = {"pub": "tcp://127.0.0.1:*", "publish_interval": 0, "state_dir": tmp_path, "settings": {"delays": 2}}
    options |= {"stream_settings": {"a": {"raw": True}}, "start_from": None, "stream": None, "limits": Limits()}
    with Learner("tcp://127.0.0.1:*", key=None, allow=(), insecure=False, **options) as learner:
        assert learner.pub_address.startswith("tcp://127.0.0.1:") and learner.pub_address != learner.address


def test_every_command_takes_the_same_flags(release):
    present = surface.commands()
    for command, flags in recorded(release, "commands").items():
        for flag, old in flags.items():
            new = present[command][flag]
            assert new["takes_value"] == old["takes_value"] and new["required"] <= old["required"], (command, flag)
            assert set(old["choices"]) <= set(new["choices"]), (command, flag)
        assert not [flag for flag, new in present[command].items() if new["required"] and flag not in flags]


def test_every_json_field_route_and_metric_is_still_given(release, tmp_path):
    present = surface.outputs(tmp_path)
    missing = {name: set(fields) - set(present[name]) for name, fields in recorded(release, "outputs").items()}
    assert not {name: fields for name, fields in missing.items() if fields}
