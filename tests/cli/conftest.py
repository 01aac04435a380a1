"""The command line, run in this process."""

import sys

import pytest

from copulazoo.cli.app import main


@pytest.fixture
def run(monkeypatch, capsys):
    def call(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["copulazoo", *map(str, words)])
        with pytest.raises(SystemExit) as ending:
            main()
        output = capsys.readouterr()
        assert (ending.value.code or 0) == status, output.err
        return output

    return call


@pytest.fixture
def pair_file(tmp_path, prices):
    prices[["North", "South"]].to_csv(path := tmp_path / "pair.csv")
    return path


@pytest.fixture
def panel_file(tmp_path, prices):
    prices.to_csv(path := tmp_path / "panel.csv")
    return path
