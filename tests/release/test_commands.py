"""Every command line that the release accepted still means the same. Additions are welcome."""

import pytest

from qdiffuse.cli.main import main
from tests.release import surface
from tests.release.cases import recorded

COMMANDS = recorded("commands")


def assert_compatible(new, old):
    for key in ("names", "negations"):
        assert set(old[key]) <= set(new[key]), old["names"]
    for key in ("multiple", "nargs", "is_flag", *([] if old["required"] else ["required", "default"])):
        assert new[key] == old[key], (old["names"], key)
    if new["choices"] is not None:
        assert old["choices"] is not None, old["names"]
        assert set(old["choices"]) <= set(new["choices"]), old["names"]


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_keeps_its_arguments_and_flags(name):
    assert_command_is_kept(name, COMMANDS[name])


def assert_command_is_kept(name, then):
    now = surface.command(name)
    for old in then["arguments"]:
        assert now["arguments"], f"{old['names']} is gone"
        assert_compatible(now["arguments"].pop(0), old)
    for old in then["options"]:
        new = next((one for one in now["options"] if old["names"][0] in one["names"]), None)
        assert new is not None, f"{old['names']} is gone"
        assert_compatible(new, old)
        now["options"].remove(new)
    assert [one["names"] for one in now["arguments"] + now["options"] if one["required"]] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_main_reaches_a_command(name, capsys):
    main([*name.split(), "--help"])
    assert f"qdiffuse {name}" in capsys.readouterr().out
