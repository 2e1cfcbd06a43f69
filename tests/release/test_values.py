"""The same call with the same seed gives what it gave in the release."""

from functools import cache

import pytest

from tests.release.cases import (
    DOUBLE,
    DOUBLE_CASES,
    SHOT_CASES,
    SHOTS,
    SINGLE,
    SINGLE_CASES,
    assert_matches,
    recorded,
)

COUNTED = {"samples", "ys", "log_success", *SHOTS.split()}


@pytest.mark.parametrize("name", DOUBLE_CASES)
def test_values_in_double_precision(name):
    assert_matches(DOUBLE_CASES[name](), recorded("values")[name], DOUBLE)


@pytest.mark.parametrize("name", SINGLE_CASES)
def test_values_through_a_network(name):
    actual, expected = SINGLE_CASES[name](), dict(recorded("values")[name])
    if name.startswith("resources"):
        # A forecast of shots is a whole number that rounding in the network can move.
        expected = floating_shots(expected)
    assert_matches(actual, expected, SINGLE)


def floating_shots(costs):
    forms = {name: floating_shots(costs[name]) for name in ("stepwise", "amplified") if name in costs}
    return costs | forms | {name: float(costs[name]) for name in ("shots", "total_shots")}


@cache
def with_shots(name):
    return SHOT_CASES[name]()


@pytest.mark.parametrize("name", SHOT_CASES)
def test_a_run_with_shots_makes_the_same_choices(name):
    expected = {key: value for key, value in recorded("values")[name].items() if key not in COUNTED}
    assert_matches(with_shots(name), expected, DOUBLE)


@pytest.mark.parametrize("name", SHOT_CASES)
def test_a_seed_gives_the_very_same_shots(name):
    """One other outcome among the shots would move a value by far more than the tolerance."""
    expected = {key: value for key, value in recorded("values")[name].items() if key in COUNTED}
    assert_matches(with_shots(name), expected, DOUBLE)
