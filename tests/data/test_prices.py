"""Files as vendors and spreadsheets write them. The numbers here are invented."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import copulazoo as cz
from copulazoo.data import cells
from copulazoo.data.panel import Selection, make_panel, read_files

DATES = pd.bdate_range("2021-12-20", periods=30, name="date")
VALUES = np.round(1234.5 + 40 * np.sin(np.arange(30)), 2)
GERMAN = str.maketrans(",.", ".,")
# Each form: the lines above the data, a row's pattern, the encoding, and the series' name.
FORMS = {
    "yahoo": ("Date,Open,Close,Adj Close,Volume", "{d:%Y-%m-%d},1,2,{x},300", "utf-8", "yahoo"),
    "yfinance": (
        "Price,Close,High\nTicker,^X,^X\nDate,,",
        "{d:%Y-%m-%d} 00:00:00+09:00,{x},5",
        "utf-8",
        "^X",
    ),
    "investing": (
        '"Date","Price","Vol.","Change %"',
        '"{d:%b %d, %Y}","{x:,.2f}","1.2M","-0.3%"',
        "utf-8-sig",
        "investing",
    ),
    "nasdaq": ("Date,Close/Last,Volume,Open", "{d:%m/%d/%Y},${x},100,$3.5", "utf-8", "nasdaq"),
    "fred": ("observation_date,DEXABC\n2021-12-17,.", "{d:%Y-%m-%d},{x}", "utf-8", "DEXABC"),
    "ecb": ("Date,USD,OLD,", "{d:%Y-%m-%d},{x},N/A,", "utf-8", "USD"),
    "german": ("Kursübersicht\n\nDatum;Börse", "{d:%d.%m.%Y};{g} €", "cp1252", "Börse"),
    "korean": ("일자,종가,대비", '"{d:%Y/%m/%d}","{x:,.2f}","1.5"', "cp949", "korean"),
    "chinese": ("日期,股票代码,名称,收盘价", "{d:%Y年%m月%d日},'000001,指数,{x}", "gbk", "chinese"),
    "unicode": ("Date\t코스피", "{d:%d-%b-%y}\t{x}", "utf-16", "코스피"),
    "units": ("Date,Open,Close\n,-,-", "{d:%Y-%m-%d},1,{x}", "utf-8", "units"),
    "compact": ("<DATE>,<CLOSE>", "{d:%Y%m%d},{x}", "utf-8", "compact"),
}


def write(path, head, pattern, encoding="utf-8", step=1):
    rows = [
        pattern.format(d=d, x=x, g=f"{x:,.2f}".translate(GERMAN))
        for d, x in zip(DATES, VALUES, strict=True)
    ]
    path.write_bytes("\r\n".join([head, *rows[::step], "", ""]).encode(encoding))
    return path


def assert_clean(table, name):
    assert list(table) == [name]
    assert list(table.index) == list(DATES)
    assert table[name].tolist() == VALUES.tolist()


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("form", FORMS)
def test_a_vendors_file_reads_as_the_clean_one(tmp_path, form, step):
    *layout, name = FORMS[form]
    assert_clean(cz.read_prices(write(tmp_path / f"{form}.csv", *layout, step)), name)


@pytest.mark.parametrize(("suffix", "writer"), [("xlsx", "to_excel"), ("parquet", "to_parquet")])
def test_binary_formats(tmp_path, suffix, writer):
    getattr(pd.DataFrame({"Close": VALUES}, DATES), writer)(tmp_path / f"abc.{suffix}")
    assert_clean(cz.read_prices(tmp_path / f"abc.{suffix}"), "abc")


def test_real_exports(market_data):
    for row in pd.read_csv(market_data / "exports" / "expected.csv").itertuples():
        for column in (row.column, None):
            series = cz.read_prices(market_data / "exports" / row.file, column).iloc[:, 0].dropna()
            assert len(series) == row.rows, row.file
            assert list(series.index[[0, -1]]) == list(
                pd.to_datetime([row.first_date, row.last_date])
            )
            assert series.iloc[[0, -1]].tolist() == pytest.approx([row.first_value, row.last_value])


@given(st.lists(st.floats(1e-6, 1e9), min_size=3, max_size=20), st.sampled_from(",;\t"))
def test_what_pandas_writes_comes_back(tmp_path_factory, values, separator):
    path = tmp_path_factory.mktemp("files") / "a.csv"
    pd.DataFrame({"A": values, "B": 0.25}, DATES[: len(values)]).to_csv(path, sep=separator)
    assert cz.read_prices(path)["A"].tolist() == values


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        (
            "Date,A\n01/02/2024,1\n01/03/2024,2",
            "Line 2.*ambiguous.*--date-order",
            {"date_order": "dmy"},
            ("2024-02-01", 1),
        ),
        (
            "Date;A\n2024-01-02;1,234\n2024-01-03;1,250",
            "Line 2.*ambiguous.*--decimal",
            {"decimal": ","},
            ("2024-01-02", 1.234),
        ),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(tmp_path, text, message, option, expected):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(cz.InputError, match=message):
        cz.read_prices(path)
    table = cz.read_prices(path, **option)
    assert (f"{table.index[0]:%Y-%m-%d}", table.iloc[0, 0]) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("Date,A\n2024-01-02,1\n2024-01-02,2", "Lines 2 and 3 repeat the date"),
        (
            "Date,A\n2024-01-02,1\n2024-01-03,2\n2024-01-04,oops\n2024-01-05,2",
            "Line 4.*not a number",
        ),
        (
            "Date,A\n2024-01-02,1\n2024-01-03,1\n2024-13-45,2\n2024-01-05,2\n2024-01-08,2",
            "Line 4.*not a date",
        ),
        ("Date,A\n2024-01-02,1,234.5\n2024-01-03,1,250.5", "more fields than the header"),
        ("<html>\n<body>Not found</body>\n</html>", "no rows of numbers"),
    ],
)
def test_a_damaged_file_is_refused_with_its_name_and_the_place(tmp_path, text, message):
    (path := tmp_path / "bad.csv").write_text(text)
    with pytest.raises(cz.InputError, match=f"bad.csv: .*{message}"):
        cz.read_prices(path)


def test_limits(tmp_path, monkeypatch):
    (path := tmp_path / "long.csv").write_text("A\n" + "1.5\n" * (cells.MAX_ROWS + 200))
    with pytest.raises(cz.InputError, match="limit of 200,000 rows"):
        cz.read_prices(path)
    monkeypatch.setattr(cells, "MAX_FILE_BYTES", 100)
    with pytest.raises(cz.InputError, match="larger than the limit"):
        cz.read_prices(path)


def panel_of(tmp_path, *tables, **options):
    paths = [tmp_path / f"file{i}.csv" for i in range(len(tables))]
    for table, path in zip(tables, paths, strict=True):
        table.to_csv(path, index=isinstance(table.index, pd.DatetimeIndex))
    return make_panel(read_files(paths, Selection(**options)), Selection(**options))


def test_prices_are_aligned_before_returns_are_taken(tmp_path, prices):
    panel = panel_of(tmp_path, prices[["North"]], prices[["South"]].drop(prices.index[5]))
    expected = 100 * np.log(prices["North"].iloc[6] / prices["North"].iloc[4])
    assert panel.table.loc[prices.index[6], "North"] == pytest.approx(expected)
    assert "Dropped 1 dates" in " ".join(panel.notes)
    assert not panel.warnings


def test_a_file_with_no_dates_is_fine_alone_but_cannot_be_aligned(tmp_path, prices):
    undated = prices.reset_index(drop=True)
    assert panel_of(tmp_path, undated).table.shape == (499, 3)
    with pytest.raises(cz.InputError, match="no dates"):
        panel_of(tmp_path, undated[["North"]], prices[["South"]])
    with pytest.raises(cz.InputError, match="no common dates"):
        panel_of(tmp_path, prices[["North"]][:100], prices[["South"]][100:])


def test_doubtful_series_are_pointed_out(tmp_path, prices):
    split, zero = prices.copy(), prices.copy()
    split.iloc[200:, 0] /= 4
    zero.iloc[7, 1] = 0
    assert "4-for-1 split" in panel_of(tmp_path, split).warnings[0]
    assert "1 non-positive prices" in panel_of(tmp_path, zero).warnings[0]
    assert "looks like prices" in panel_of(tmp_path, prices, input="returns").warnings[0]
    with pytest.raises(cz.InputError, match="--input returns"):
        panel_of(tmp_path, prices.pct_change().dropna())


def test_a_lag_is_suggested_and_undoes_the_delay(tmp_path, prices):
    late = prices.assign(South=prices["South"].shift())[["North", "South"]].dropna()
    assert "--lag North" in panel_of(tmp_path, late).warnings[0]
    lagged = panel_of(tmp_path, late, lag=("North",)).table
    assert lagged.values == pytest.approx(panel_of(tmp_path, prices).table.values[1:-1, :2])
