"""A program written against a release keeps working: the interface may only grow."""

import pytest
from reference import close
from released import record


@pytest.fixture(scope="module")
def today():
    return record.interface()


def test_every_call_that_was_valid_still_is(recorded, today):
    for name, before in recorded("interface")["signatures"].items():
        required = [p[0] for p in before if p[2] is None]  # which may gain a default
        now = [[*p[:2], None] if p[0] in required else p for p in today["signatures"][name]]
        positional = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert [p for p in before if p not in now] == [], name
        assert [p for p in now if p not in before and p[2] is None] == [], name


def test_every_member_is_still_there(recorded, today):
    for name, members in recorded("interface")["members"].items():
        assert set(members) <= set(today["members"][name]), name


def test_flags_of_status_keep_their_values(recorded, today):
    assert recorded("interface")["constants"].items() <= today["constants"].items()


def test_commands_keep_their_options(recorded, today):
    for command, options in recorded("interface")["flags"].items():
        now = today["flags"][command]
        for flag, before in options.items():
            assert (now[flag]["nargs"], now[flag]["default"]) == (
                before["nargs"],
                before["default"],
            )
            assert set(before["choices"]) <= set(now[flag]["choices"]), flag
        assert all(options[flag]["required"] for flag in now if now[flag]["required"])


def test_configs_keep_their_keys_and_defaults(recorded, today):
    for file, settings in recorded("interface")["configs"].items():
        assert {key: today["configs"][file][key] for key in settings} == settings


def test_a_seed_gives_the_same_systems_and_symbols(recorded):
    for now, before in zip(record.seeded(), recorded("seeded"), strict=True):
        close(now, before, 1e-15)
