"""The first run on a table prints a command, and that command trains."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qdiffuse as qd

QUICK = ("--components", 2, "--iterations", 10, "-q")


def printed(err):
    """The arguments of the command that ends an error."""
    program, *words = shlex.split(err.splitlines()[-1])
    assert program == "qdiffuse"
    return words


def voyage(count=300):
    """A made-up passenger list, with the kinds of column and the gaps that the Titanic's has."""
    rng = np.random.default_rng(0)
    deck = rng.choice([1, 2, 3], count)
    return pd.DataFrame(
        {
            "PassengerId": np.arange(1, count + 1),
            "Survived": (rng.random(count) < 0.7 / deck).astype(int),
            "Pclass": deck,
            "Name": [f'Surname{k}, Mx. "Nick" {k}' for k in range(count)],
            "Sex": rng.choice(["male", "female"], count),
            "Age": np.where(rng.random(count) < 0.2, np.nan, rng.gamma(3, 10, count).round(1)),
            "Siblings aboard": rng.poisson(0.5, count),
            "Ticket": [f"{'PC ' * (k % 4 == 0)}{17000 + 7 * k}" for k in range(count)],
            "Fare": (rng.lognormal(3, 1, count) / deck).round(4),
            "Cabin": [f"C{k}" if k % 4 == 1 else None for k in range(count)],
            "Embarked": [None if k in (5, 90) else "SSCQ"[k % 4] for k in range(count)],
            "Alone": rng.choice(["yes", "no"], count),
        }
    )


def test_a_passenger_list_trains_on_the_second_run_and_every_row_is_possible(cli):
    table = voyage()
    table.to_csv("all aboard.csv", index=False)
    status, _, err = cli("train", "all aboard.csv", "--out", "m", "--keep-range", "Age", *QUICK)
    assert status == 1
    assert all(f"('{name}')" in err for name in ("Name", "Sex", "Ticket", "Cabin", "Embarked", "PassengerId"))
    assert f"{table.Age.isna().sum()} of 300 cells missing" in err and "2 of 300 cells missing" in err
    assert cli(*printed(err))[0] == 0
    assert cli("sample", "m", "-n", 400, "--out", "more.csv", "-q")[0] == 0
    more = pd.read_csv("more.csv")
    coded = ["Survived", "Pclass", "Sex", "Siblings aboard", "Embarked", "Alone"]
    assert set(more) == {*coded, "Age", "Fare"}
    for name in coded:
        assert more[name].nunique() > 1 and set(more[name]) <= set(table[name].dropna())
    assert more.Age.between(table.Age.min(), table.Age.max()).all() and more.Fare.min() >= 0
    assert cli("evaluate", "m", "more.csv", "-n", 20, "-q")[0] == 0


@pytest.mark.parametrize(
    "text, options, columns",
    [
        ("a,b\n1,2\n?,3\n4,\n5,NA\n6,1\n7,7\n2,9\n", [], ("a", "b")),
        ("k,a,sex\nx,1.5,m\ny,2.5,f\n", [], ("k", "a", "sex")),
        ("a,-it's $k,2\n1.5,x,p\n2.5,y,q\n", ["--header", 1], ("a", "-it's $k", "2")),
        ("a,k,n\n1.5,x,p\n2.5,y,q\n", ["--ignore-column", "n"], ("a",)),
        ("a;b\nm;kg\n1,500;2\n2,250;3\n", [], ("a", "b")),
        ("label,a,b,c,d\n0,1,2,3,4\n1,5,2,7,1\n", ["--shape", "2x2"], None),
    ],
)
def test_the_printed_command_trains(cli, text, options, columns):
    Path("t.csv").write_text(text)
    status, _, err = cli("train", "--out", "m", "--iterations", 1, "-q", *options, "--", "t.csv")
    assert status == 1
    assert cli(*printed(err))[0] == 0
    assert qd.load("m").space.columns == columns


def test_the_manuals_example_is_what_the_command_prints(cli):
    page = (Path(__file__).parents[2] / "docs/formats.md").read_text("utf-8")
    table, shown = (re.search(f"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("csv", "console"))
    Path("crew.csv").write_text(table)
    typed, expected = shown.split("\n", 1)
    assert cli(*printed(typed.removeprefix("$ ")))[2] == expected


def test_a_range_finds_its_column_as_other_options_do(cli):
    Path("t.csv").write_text("Age,k\n1.5,x\n2.5,y\n")
    command = ("train", "t.csv", "--label-column", "k", "--out", "m", "--iterations", 0, "--keep-range")
    assert "no column 'k': --keep-range takes one of 'Age'" in cli(*command, "k")[2]
    assert cli(*command, "age=1:3")[0] == 0
    assert qd.load("m").space.rules[0].high == 3


def test_evaluate_asks_for_the_label_column_of_a_table_without_names(cli):
    Path("t.csv").write_text("".join(f"{k * k % 7}.5,{k % 5}.25,{k % 2}\n" for k in range(12)))
    assert cli("train", "t.csv", "--label-column", 3, "--out", "m", *QUICK)[0] == 0
    status, _, err = cli("evaluate", "m", "t.csv", "-q")
    assert status == 1 and "--label-column 3" in err
    assert cli(*printed(err))[0] == 0
