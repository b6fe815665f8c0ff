import numpy as np
import pandas as pd
import pytest

import cachepact

PROBABILITY = {"a": 1.0, "b": 0.7, "007": 0.6, "NA": 0.45, "e": 0.25, "f": 0.0}


def test_lists_are_full_and_distinct_and_have_the_policy_s_marginals():
    users = 20_000
    policy = pd.DataFrame(
        {
            "user": np.tile(np.arange(users), len(PROBABILITY)).astype(str),
            "item": np.repeat(list(PROBABILITY), users),
            "probability": np.repeat(list(PROBABILITY.values()), users),
        }
    )
    lists = cachepact.sample(policy, 0)
    assert (lists.groupby("user")["item"].nunique() == 3).sum() == users
    assert lists["rank"].tolist() == [1, 2, 3] * users
    seen = (lists["item"].value_counts() / users).reindex(PROBABILITY, fill_value=0)
    assert seen.to_dict() == pytest.approx(PROBABILITY, abs=4 * 0.5 / users**0.5)
    assert (seen["a"], seen["f"]) == (1, 0)
    assert lists.equals(cachepact.sample(policy, 0))
    assert not lists.equals(cachepact.sample(policy, 1))


def test_the_command_draws_from_a_folder_and_refuses_a_broken_policy(cli, tmp_path):
    (tmp_path / "policy.csv").write_text("user,item,probability\n01,x,0.5\n01,y,0.5\n01,z,1\n")
    cli("sample", tmp_path, "--out", tmp_path / "lists", "--seed", 1)
    lists = pd.read_csv(tmp_path / "lists" / "recommendations.csv", dtype=str)
    assert set(lists["item"]) in ({"x", "z"}, {"y", "z"})
    assert set(lists["user"]) == {"01"}

    (tmp_path / "policy.csv").write_text("user,item,probability\n01,x,0.5\n01,z,1\n")
    done = cli("sample", tmp_path / "policy.csv", "--out", tmp_path / "other", code=2)
    assert "row 2" in done.stderr
    assert "sum to 1.5" in done.stderr
    assert not (tmp_path / "other").exists()
