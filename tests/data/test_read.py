import datetime as dt
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
from oracle import UNIT
from scipy.io import savemat
from scipy.signal import lfilter

from safe_io_gym import DataError, Dataset, SafeIOWarning, Shield

U = np.random.default_rng(0).uniform(-1, 1, 40).round(4)
Y = lfilter([0, 0.5], [1, -0.8], U).round(5)
ROWS = [[str(2 * t), str(u), str(y)] for t, (u, y) in enumerate(zip(U, Y, strict=True))]
HEADER = ["time", "heat", "température"]
NAMED = {"inputs": ["heat"], "outputs": ["température"], "time": "time"}
NOON = dt.datetime(2024, 3, 12, 23, 59, 30)


def text(rows=(HEADER, *ROWS), sep=",", end="\n"):
    return "".join(sep.join(row) + end for row in rows)


def stamped(form):
    times = (NOON + dt.timedelta(seconds=2 * t) for t in range(len(ROWS)))
    return text(
        [HEADER, *([t.strftime(form), *row[1:]] for t, row in zip(times, ROWS, strict=True))]
    )


def read(tmp_path, content, name="log.csv", **columns):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Dataset.read(tmp_path / name, **columns or NAMED)


def assert_clean(data):
    assert (data.u.tolist(), data.y.tolist()) == (U[:, None].tolist(), Y[:, None].tolist())
    assert " 1 trajectories" in repr(data)


HABITS = {
    "plain": text(),
    **{
        name: text().encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "tabs": text(sep="\t"),
    "spaces": text(sep="   "),
    "spaces after commas": text(sep=", "),
    "decimal commas": text(sep=";").replace(".", ","),
    "tabs and decimal commas in utf-16": text(sep="\t").replace(".", ",").encode("utf-16"),
    "excel's sep line": "sep=;\n" + text(sep=";"),
    **{f"ending {end!r}": text(end=end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n")},
    "no last newline": text().rstrip(),
    "quotes": text([[f'"{cell}"' for cell in row] for row in (HEADER, *ROWS)]),
    "title": "Rig 4, run of Tuesday\n\n" + text(),
    "comments": "# made by the logger\n" + text([HEADER, *ROWS[:9], ["# a note"], *ROWS[9:]]),
    "units": text([HEADER, ["s", "%", "°C"], *ROWS]),
    "names in another case": text([[" Time", "HEAT ", " Température "], *ROWS]),
    "units in the names": text([["time (s)", "heat [%]", "température (°C)"], *ROWS]),
    "a name that starts like a comment": "%" + text(),
    "units with numbers beside them": text(
        [[*HEADER, "start", "step"], ["s", "V", "V", "0", "2"], *ROWS]
    ),
    "padded with NULs": text() + "\0" * 9000,
    "labview": "LabVIEW Measurement\t\nDecimal_Separator\t,\n***End_of_Header***\nX_Value\t"
    + text([HEADER, *(["", *row] for row in ROWS)], sep="\t").replace(".", ","),
    "a column of dates": text(
        [
            ["date", *HEADER],
            *(
                [*f"{NOON + dt.timedelta(hours=t):%d/%m/%Y %H:%M}".split(), *row[1:]]
                for t, row in enumerate(ROWS)
            ),
        ]
    ),
    "typographic minus": text().replace("-", "−"),
    "full-width digits": text().translate({48 + digit: 0xFF10 + digit for digit in range(10)}),
    **{
        form: stamped(form)
        for form in (
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y-%m-%d %H:%M:%S",
            "%d.%m.%Y %H:%M:%S",
            "%H:%M:%S",
            "%I:%M:%S %p",
            "%m/%d/%Y %I:%M:%S %p",
            "%Y-%m-%d %I:%M:%S %p",
            "%Y-%m-%d %H:%M:%S UTC",
            "%Y-%m-%d %H:%M:%S+01:00",
            "%d.%m.%Y %H:%M:%S CET",
            "%H:%M:%S Europe/Paris",
            "%a %b %d %H:%M:%S EST %Y",
        )
    },
}


@pytest.mark.parametrize("habit", HABITS)
def test_files_as_people_save_them(tmp_path, habit):
    assert_clean(read(tmp_path, HABITS[habit]))


@pytest.mark.parametrize("rows", [ROWS, [HEADER, *ROWS]])
def test_columns_by_index_with_or_without_a_header(tmp_path, rows):
    assert_clean(read(tmp_path, text(rows), inputs=1, outputs=[2], time=0))


def test_a_workbook_with_a_title_units_and_dates(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Rig 4"], [], HEADER, ["", "%", "°C"]):
        book.active.append(row)
    for t, (u, y) in enumerate(zip(U, Y, strict=True)):
        book.active.append([NOON + dt.timedelta(seconds=2 * t), u, y])
    book.save(tmp_path / "log.xlsx")
    assert_clean(Dataset.read(tmp_path / "log.xlsx", **NAMED))
    with pytest.raises(DataError, match="cut off"):
        read(tmp_path, (tmp_path / "log.xlsx").read_bytes()[:900], "cut.xlsx")


def test_npz_is_read_without_pickle(tmp_path):
    np.savez(tmp_path / "log.npz", u=U, y=Y[:, None], code=np.array([{}] * len(U)))
    assert_clean(Dataset.read(tmp_path / "log.npz", inputs="u", outputs="y"))
    with pytest.raises(DataError, match="code"):
        Dataset.read(tmp_path / "log.npz", inputs="code", outputs="y")


@pytest.mark.parametrize(
    ("middle", "report"),
    [
        *(
            ([["40", "0.1", cell]], "missing cells")
            for cell in ("", "NaN", "#N/A", "null", "-", "inf")
        ),
        ([["40", "0.1"]], "missing cells"),
        ([], "gap"),
    ],
)
def test_a_hole_splits_the_log_and_is_reported(tmp_path, middle, report):
    with pytest.warns(SafeIOWarning, match=f"{report}.*row 22"):
        data = read(tmp_path, text([HEADER, *ROWS[:20], *middle, *ROWS[21:]]))
    assert (len(data), data._starts.tolist()) == (39, [0, 20])


def test_time_that_starts_again_splits_the_log(tmp_path):
    with pytest.warns(SafeIOWarning, match="gap"):
        assert read(tmp_path, text([HEADER, *ROWS, *ROWS]))._starts.tolist() == [0, 40]


def test_an_episode_column_splits_it_without_a_warning(tmp_path):
    rows = [[*HEADER, "run"], *([*row, run] for run in "ab" for row in ROWS)]
    assert read(tmp_path, text(rows), **NAMED, episode="run")._starts.tolist() == [0, 40]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        (text([HEADER]), "no rows"),
        (text().replace("heat", "power"), "'heat'.*power"),
        (text([["time", "heat", "heat", "température"], *([*row, "1"] for row in ROWS)]), "heat"),
        (text().replace(".", ","), "comma"),
        ("time\theat\ttempérature\n0\t1,250\t2\n1\t1,500\t3\n", "ambiguous"),
        (text([HEADER, *([t, u, f"{y} °C"] for t, u, y in ROWS)]), "no plain numbers"),
    ],
    ids=lambda value: value[:16],
)
def test_what_cannot_be_read_names_its_cause(tmp_path, content, cause):
    with pytest.raises(DataError, match=rf"log\.csv.*{cause}"):
        read(tmp_path, content)


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(DataError, match="size limit"):
        Dataset.read(tmp_path / "log.csv", **NAMED)


@pytest.mark.slow
def test_memory_grows_no_faster_than_the_log(tmp_path, full):
    peaks = []
    for rows in (100_000, 1_000_000) if full else (12_000, 120_000):
        u = np.random.default_rng(0).uniform(-1, 1, rows)
        y = lfilter([0, 0.3], [1, -0.8], u) + np.random.default_rng(1).uniform(-0.01, 0.01, rows)
        np.savetxt(tmp_path / "log.csv", np.column_stack([u, y]), "%.5f", ",")
        tracemalloc.start()
        shield = Shield.fit(Dataset.read(tmp_path / "log.csv", inputs=0, outputs=1), **UNIT)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert 0.01 < shield.predictor.noise_bound[0] < 0.03
    assert peaks[1] < min(10 * peaks[0], 500e6)


def test_numbers_as_names(tmp_path):
    for header in (["time", "101", "102"], ["100", "101", "102"]):
        for columns in ((1, 2), (101, 102), ("101", "102")):
            assert_clean(
                read(tmp_path, text([header, *ROWS]), inputs=columns[0], outputs=columns[1])
            )
    with pytest.warns(SafeIOWarning, match="1 is both a name and an index"):
        assert_clean(read(tmp_path, text([["t", "7", "1"], *ROWS]), inputs=1, outputs=2))


@pytest.mark.parametrize("words", ["False True", "off ON", "No Yes", "LOW HIGH", "FALSCH WAHR"])
def test_on_and_off(tmp_path, words):
    rows = [[words.split()[int(u > 0)], str(y)] for u, y in zip(U, Y, strict=True)]
    data = read(
        tmp_path,
        text(
            [["heat", "y"], *rows]
            if "LOW" not in words
            else [["t", "heat", "y"], *(["1", *x] for x in rows)]
        ),
        inputs="heat",
        outputs="y",
    )
    assert data.u[:, 0].tolist() == (U > 0).tolist()


def test_a_workbooks_clock_passes_midnight(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(HEADER)
    for t, (u, y) in enumerate(zip(U, Y, strict=True)):
        book.active.append([1 + (t - 20) / 86_400, u, y])
        book.active.cell(t + 2, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "log.xlsx")
    assert_clean(Dataset.read(tmp_path / "log.xlsx", **NAMED))


def test_matlab_variables_and_fields(tmp_path):
    savemat(tmp_path / "log.mat", {"u": U[None], "run": {"y": Y[:, None]}, "Ts": 2.0})
    assert_clean(Dataset.read(tmp_path / "log.mat", inputs="u", outputs="run.y"))


def test_signals_in_alternate_rows_are_resampled(tmp_path):
    rows = [x for t, u, y in ROWS for x in ([t, u, ""], [f"{t}.01", "", y])]
    with pytest.raises(DataError, match=r"'heat' has a value in only 40 of 80 .* period"):
        read(tmp_path, text([HEADER, *rows]))
    assert_clean(read(tmp_path, text([HEADER, *rows]), **NAMED, period=2))
    with pytest.warns(SafeIOWarning, match="2 trajectories"):
        read(tmp_path, text([HEADER, *rows[:20], *rows[40:]]), **NAMED, period=2)


def test_a_long_format_an_empty_episode_and_too_many_rows_are_named(tmp_path, monkeypatch):
    rows = [x for t, u, y in ROWS for x in ([t, "heat", u], [t, "température", y])]
    with pytest.raises(DataError, match="'heat' is no column, but a value of 'tag'"):
        read(tmp_path, text([["time", "tag", "value"], *rows]))
    with pytest.raises(DataError, match="episode column is empty"):
        read(
            tmp_path,
            text([["run", *HEADER], *(["", *row] for row in ROWS)]),
            **NAMED,
            episode="run",
        )
    monkeypatch.setattr("safe_io_gym._data.logs.text.MAX_ROWS", 50)
    with pytest.raises(DataError, match="more than the limit of 50 rows"):
        read(tmp_path, "1,2\n" * 2000)


def mutations(content, count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        changed = bytearray(content)
        for place in rng.integers(len(content), size=rng.integers(1, 5)):
            changed[place : place + rng.integers(3)] = (
                rng.choice([*b'0.,;:"\n\t-e#\0\xff '], rng.integers(3)).astype(np.uint8).tobytes()
            )
        yield bytes(changed[: rng.choice([len(content), rng.integers(len(content))], p=[0.8, 0.2])])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "kind", ["plain", "labview", "%H:%M:%S", "%d.%m.%Y %H:%M:%S CET", "xlsx", "npz"]
)
def test_a_damaged_log_gives_a_result_or_a_data_error(tmp_path, kind):
    file, outcomes = tmp_path / f"log.{kind[:4] if kind.isalpha() else 'csv'}", set()
    if kind == "xlsx":
        pd.DataFrame(np.array(ROWS, float), columns=HEADER).to_excel(file, index=False)
    elif kind == "npz":
        np.savez(file, **dict(zip(HEADER, np.array(ROWS, float).T, strict=True)))
    else:
        file.write_text(HABITS[kind][:330], encoding="utf-8")
    for index, content in enumerate(mutations(file.read_bytes(), 150)):
        try:
            outcomes.add(
                type(read(tmp_path, content, file.name, **NAMED, period=[None, 2][index % 2]))
            )
        except DataError:
            outcomes.add(DataError)
    assert DataError in outcomes <= {Dataset, DataError}


def test_a_file_of_one_long_line_is_refused(root):
    with pytest.raises(DataError):
        Dataset.read(root / "tests/formats/saved/v1_predictive.json", inputs="u", outputs="y")
