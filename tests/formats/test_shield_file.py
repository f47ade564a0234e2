import hashlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
from oracle import PAPER, UNIT, Plant, drive, uniform

from safe_io_gym import DataError, Polytope, SafeIOWarning, Shield, ShieldAction, collect

SAVED = Path(__file__).parent / "saved"


@pytest.mark.parametrize(
    "options",
    [
        {"method": "maximal"},
        {"method": "predictive", "lambda_min": 0.3},
        {"solver": "daqp", "lambda_min": 0.1, "beta": 10},
        {"y_limits": (-np.inf, 1)},
        {"y_limits": Polytope([[1], [-2]], [1, 1])},
    ],
)
def test_decisions_are_identical_after_loading(paper_log, tmp_path, options):
    shield = Shield.fit(paper_log, **UNIT | options)
    shield.save(tmp_path / "a.json")
    loaded = Shield.load(tmp_path / "a.json")
    runs = [drive(ShieldAction(Plant(*PAPER, length=60), each), 300) for each in (shield, loaded)]
    assert runs[0]["shield_intervened"].any()
    for key in runs[0].infos[0]:
        assert (runs[0][key] == runs[1][key]).all()
    loaded.save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()


@pytest.mark.parametrize("method", ["maximal", "predictive"])
def test_a_file_of_format_version_1_opens_whole(method):
    shield = Shield.load(SAVED / f"v1_{method}.json")
    assert (shield.method, shield.t_ini) == (method, 4)
    np.testing.assert_allclose(shield.predictor.R, [[0.01, 0, 0, 0, 0, 0, -1, 2]], atol=1e-9)
    run = drive(ShieldAction(Plant(*PAPER), shield), 1000)
    assert 0.999 < run.peak <= 1
    assert run.uncertified == 0


def signed(content):
    del content["sha256"]
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    content["sha256"] = hashlib.sha256(text.encode()).hexdigest()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda c: c.update(version=4), "newer"),
        (lambda c: c.update(format="other"), "not a saved shield"),
        (lambda c: c["barrier"]["H"].pop(), "checksum"),
        (lambda c: c["model"]["bound"].__setitem__(0, 1e-9), "checksum"),
        (lambda c: c.pop("sha256"), "missing"),
        (lambda c: (c["barrier"]["H"].pop(), signed(c)), "shape"),
        (lambda c: (c["model"].update(t_ini=5), signed(c)), "shape"),
        (lambda c: (c["model"].update(bound=[-1]), signed(c)), "impossible"),
        (lambda c: (c["settings"].update(lambda_min=2), signed(c)), "lambda_min"),
        (lambda c: (c.update(version=0), signed(c)), "version"),
    ],
)
def test_an_inconsistent_or_newer_file_is_refused(tmp_path, change, cause):
    content = json.loads((SAVED / "v1_maximal.json").read_text())
    change(content)
    (tmp_path / "a.json").write_text(json.dumps(content))
    with pytest.raises(DataError, match=cause):
        Shield.load(tmp_path / "a.json")


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_cut_off_file_is_refused(tmp_path, share):
    whole = (SAVED / "v1_maximal.json").read_bytes()
    (tmp_path / "a.json").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(DataError, match="cut off"):
        Shield.load(tmp_path / "a.json")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        Shield.load(tmp_path / "nowhere.json")


def test_a_failed_save_leaves_the_old_file(shield, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        shield.save(tmp_path / "a.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def places(part):
    for key in part if isinstance(part, dict) else range(min(len(part), 1)):
        yield part, key
        if isinstance(part[key], dict | list):
            yield from places(part[key])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["v1_maximal", "v2_backup"])
def test_an_edited_file_with_a_good_checksum_gives_a_shield_or_a_data_error(tmp_path, name):
    text, rng, outcomes = (SAVED / f"{name}.json").read_text(), np.random.default_rng(0), set()
    for _ in range(200):
        content = json.loads(text)
        found = [x for x in places(content) if x[1] != "sha256"]
        part, key = found[rng.integers(len(found))]
        part[key] = [None, -1, 0, 3, 10**400, "x", [], {}, [[1.0]]][rng.integers(9)]
        signed(content)
        (tmp_path / "a.json").write_text(json.dumps(content))
        try:
            shield = Shield.load(tmp_path / "a.json")
            outcomes.add(shield.h(np.zeros((1, shield._core.predictor.n))).shape)
        except DataError:
            outcomes.add(DataError)
    assert outcomes == {(1,), DataError}


def test_a_file_holds_no_rows_of_its_log(tmp_path):
    data = collect(Plant(*PAPER, noise=uniform(1e-4), length=50), 1000, seed=0)
    Shield.fit(data, **UNIT).save(tmp_path / "a.json")
    evidence = json.loads((tmp_path / "a.json").read_text())["evidence"]
    numbers = re.findall(r"-?\d+\.\d+(?:e-?\d+)?", json.dumps(evidence))
    assert len(numbers) < 70
    assert not np.isin(np.array(numbers, float), np.append(data.u, data.y)).any()


def test_what_a_fit_warned_of_stays_with_the_shield(cli):
    noisy = collect(Plant([[0.9]], [[0.3]], [[1]], noise=uniform(0.01)), 300, seed=0)
    with pytest.warns(SafeIOWarning, match="noise is below"):
        Shield.fit(noisy, **UNIT, noise=1e-4, t_ini=1).save("a.json")
    assert "noise is below" in cli("inspect a.json")[1]
    cli("export a.json -o a.c")
    assert "noise is below" in Path("a.h").read_text()
