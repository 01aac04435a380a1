"""The commands for classical fits, panels, risk and replications, from files to their outputs."""

import pandas as pd
import pytest

import copulazoo as cz
from copulazoo.replication import na_kwon, recovery
from copulazoo.vines import selection

QUICK = ["--families", "gaussian", "--draws", "100", "--cores", "1"]


@pytest.mark.parametrize(
    "margins",
    [["sieve"], ["gpd", "--thresholds", "-1,1"], ["garch-gpd", "--quantiles", "0.2,0.8"]],
    ids=str,
)
def test_compare_by_aic(run, tmp_path, pair_file, margins):
    shown = run(
        "compare",
        pair_file,
        "--method",
        "ml",
        *QUICK,
        "--margins",
        *margins,
        "--out",
        tmp_path / "out",
    ).out
    table = pd.read_csv(tmp_path / "out" / "comparison.csv", index_col="model")
    assert list(table.index) == ["gaussian", "gaussian_static"]
    assert table["aic"].tolist() == pytest.approx(
        (2 * pd.Series([3, 1], table.index) - 2 * table["loglik"]).tolist()
    )
    assert f"{table['aic'].iloc[0]:.2f}" in shown


def test_a_failed_edge_is_reported_and_a_rerun_does_only_what_is_missing(
    run, tmp_path, panel_file, monkeypatch
):
    words, choose = (
        ["vine", panel_file, *QUICK, "--order", "given", "--out", tmp_path / "out"],
        selection.choose_by_evidence,
    )
    with monkeypatch.context() as patch:
        patch.setattr(
            selection,
            "choose_by_evidence",
            lambda u, search: 1 / 0 if "West" in u else choose(u, search),
        )
        assert "South, West is doubtful: it failed" in run(*words).err
    again = run(*words)
    assert "Tree 1 1/1: South, West" in again.err
    assert "Tree 2 1/1" in again.err  # it rested on the edge that failed
    assert "Tree" not in run(*words).err
    assert cz.load_vine(tmp_path / "out" / "vine.nc").edges.loc["South, West", "tau"] > 0.2
    assert "North, West | South" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_pairs_keeps_a_formula_as_text(run, tmp_path, prices):
    prices.rename(columns={"West": "=1+1", "South": r"$\frac$"}).to_csv(
        path := tmp_path / "odd.csv"
    )
    assert "most dependent" in run("pairs", path, *QUICK, "--out", tmp_path / "out").out
    table = pd.read_csv(tmp_path / "out" / "pairs.csv")
    assert "'=1+1" in set(table["second"])
    assert table["tau"].between(0.2, 0.45).all()
    assert (tmp_path / "out" / "pairs.png").exists()


def test_forecast(run, tmp_path, pair_file):
    options = [
        "--weights",
        "0.7,0.3",
        "--horizon",
        5,
        "--histories",
        10_000,
        "--dynamics",
        "stochastic,static",
    ]
    shown = run("forecast", pair_file, *QUICK, *options, "--out", tmp_path / "out").out
    table = pd.read_csv(tmp_path / "out" / "forecast.csv", index_col=["horizon", "level"])
    assert (table["es"] > table["var"]).all()
    assert table.loc[(5, 0.01), "var"] > table.loc[(1, 0.01), "var"] > 0
    assert f"more than {table.loc[(5, 0.01), 'var']:.2f}%" in " ".join(shown.split())
    assert (tmp_path / "out" / "fan.png").exists()


def test_backtest(run, tmp_path, pair_file):
    shown = run(
        "backtest", pair_file, *QUICK, "--split", "2021-09-01", "--out", tmp_path / "out"
    ).out
    table = pd.read_csv(tmp_path / "out" / "backtest.csv")
    assert list(table) == ["date", "model", "level", "return", "var", "es"]
    assert set(table["model"]) == {
        "gaussian_stochastic",
        "gaussian_static",
        "gaussian_gas",
        "historical",
    }
    assert (set(table["level"]), table["date"].min()) == ({0.01, 0.05}, "2021-09-01")
    assert ((table["es"] > table["var"]) & (table["var"] > 0)).all()
    assert "Kupiec" in shown
    assert "Christoffersen" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["forecast", "--weights", "1,2,3"], "3 weights for the 2 series"),
        (["forecast", "--weights", "half"], "--weights takes numbers"),
        (["forecast", "--margins", "ranks"], "Forecasts need"),
        (["forecast", "--input", "uniform"], "needs prices"),
        (["backtest", "--split", "2030-01-01"], "outside the data"),
        (["backtest", "--split", "2020-03-01"], "too few dates: 42 before"),
        (["backtest", "--split", "2021-11-25"], "and 4 from it on"),
        (["vine", "--order", "North,East"], "each series once"),
        (["pairs", "--columns", "North"], "at least two series"),
        (["compare", "--method", "ml", "--dynamics", "gas"], "stochastic and static"),
    ],
)
def test_bad_input(run, pair_file, words, message):
    assert message in run(words[0], pair_file, *words[1:], status=2).err


def test_the_unit_of_returns_is_never_guessed(run, tmp_path, prices, pair_file):
    prices.iloc[:, :2].pct_change().dropna().to_csv(path := tmp_path / "returns.csv")
    words = [*QUICK, "--dynamics", "static", "--horizon", 1, "--histories", 10_000]
    assert "--unit" in run("forecast", path, "--input", "returns", *words, status=2).err
    assert (
        run("forecast", path, "--input", "returns", "--unit", "fraction", *words).out
        == run("forecast", pair_file, *words).out
    )


def test_the_simulation_study_adds_only_what_is_missing(run, tmp_path, monkeypatch):
    monkeypatch.setattr(
        recovery, "DESIGNS", {"gaussian": (300, {"mu": 1.0, "phi": 0.9, "sigma": 0.2})}
    )
    words = ["replicate", "kim-park-simulation", "--cores", 1, "--out", tmp_path, "--replications"]
    run(*words, 2)
    assert "Replications 1/1: gaussian 2" in run(*words, 3).err
    row = pd.read_csv(tmp_path / "table_4_1.csv", index_col="parameter").loc["mu"]
    assert (row["replications"], row["mean"]) == (3, pytest.approx(1, abs=0.3))


def test_the_sieves_bias_is_downward_and_shrinks(run, tmp_path, monkeypatch):
    monkeypatch.setattr(na_kwon, "THETAS", {"frank": (18.2,)})
    monkeypatch.setattr(na_kwon, "SIZES", (100, 800))
    run("replicate", "na-kwon", "--replications", 60, "--cores", 1, "--out", tmp_path)
    table = pd.read_csv(tmp_path / "estimates.csv").query("model == 1")
    assert (
        (table["mean"] - [10.935, 15.642]).abs() < 4 * 1.1 * table["se"]
    ).all()  # their Table 4.2


def test_the_other_short_studies(run, tmp_path, pair_file):
    assert (
        "husler_reiss"
        in run("replicate", "kim-bae", pair_file, "--split", "2021", "--out", tmp_path / "a").out
    )
    run("replicate", "liu-sui-wang", "--replications", 3, "--cores", 1, "--out", tmp_path / "b")
    distances = pd.read_csv(tmp_path / "b" / "distances.csv", index_col=["n", "iteration"])[
        "median"
    ]
    assert distances[1000, 10] < distances[1000, 1] / 10
