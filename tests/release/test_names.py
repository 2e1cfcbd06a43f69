"""Every call that the release accepted still binds in the same way. Additions are welcome."""

import pytest

import qdiffuse as qd
from tests.release import surface
from tests.release.cases import assert_matches, model, recorded

NAMES = recorded("names")


def assert_compatible(now, then):
    by_name, kinds = {one["name"]: one for one in now}, {one["kind"] for one in now}
    for place, old in enumerate(then):
        name, kind = old["name"], old["kind"]
        if kind.startswith("VAR_"):
            assert kind in kinds, f"{name} is gone"
            continue
        assert name in by_name, f"{name} is gone"
        new = by_name.pop(name)
        assert new["kind"] in (kind, "POSITIONAL_OR_KEYWORD"), f"{name} is of another kind"
        if kind != "KEYWORD_ONLY":
            assert now.index(new) == place, f"{name} has moved"
        if "default" in old:
            assert "default" in new, f"{name} is now required"
            assert_matches(new["default"], old["default"], 1e-15, f"the default of {name}")
    for name, new in by_name.items():
        assert "default" in new or new["kind"].startswith("VAR_"), f"{name} is new and required"


def test_every_name_is_still_exported():
    assert set(NAMES) <= set(surface.public_names())


@pytest.mark.parametrize("name", [name for name in NAMES if NAMES[name]])
def test_a_name_keeps_its_parameters_fields_and_members(name):
    assert_name_is_kept(name, NAMES[name])


def assert_name_is_kept(name, then):
    found = surface.public(name)
    if then["parameters"] is not None:  # None stands for a class that users never call.
        assert_compatible(surface.parameters(found), then["parameters"])
    assert set(then["fields"]) <= set(surface.field_names(found))
    for member, parameters in then["members"].items():
        now = surface.member(found, member)
        assert (now is None) == (parameters is None), f"{member} changed between method and property"
        if parameters is not None:
            assert_compatible(now, parameters)


def test_instances_keep_their_documented_attributes():
    tuned = model("tuned")
    assert (tuned.shape, tuned.classes, tuned.steps, tuned.history) == ((2,), None, 16, [])
    assert isinstance(tuned.schedule, qd.VESchedule)
    assert isinstance(tuned.score, qd.MixtureScore)
    assert tuned.score.means.shape == (2, 2)
    assert tuned.space.scale.shape == (2,)
    assert len(tuned.tuning.losses) == 2
