"""Writing a study's results: the CSV, the figures and the page."""

import base64
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import jinja2

from safe_io_gym._base.files import write_text
from safe_io_gym._reports.tables import Table, write_csv
from safe_io_gym.experiments._compare.folder import CURVES, PLOTS
from safe_io_gym.experiments._compare.plots import plot_curves, plot_tradeoff, plot_trajectories
from safe_io_gym.experiments._compare.results import Result, grouped, summary
from safe_io_gym.experiments._compare.study import Study


def write_rows(folder: Path, results: Sequence[Result]) -> None:
    """Write `results.csv`."""
    rows = [result.row for result in results]
    write_csv(folder / "results.csv", list(rows[0]), (row.values() for row in rows))


def write_report(folder: Path, study: Study, results: Sequence[Result]) -> list[Table]:
    """Write everything that follows from the finished runs, and return the summary."""
    write_rows(folder, results)
    groups = grouped(study, results)
    tables = summary(study, results)
    for name in CURVES:
        plot_curves(folder / f"{name}.png", groups, name)
    plot_tradeoff(folder / "tradeoff.png", groups)
    plot_trajectories(folder / "trajectory.png", groups)
    versions: dict[str, set[str]] = {}
    for result in results:
        for package, version in result.record["versions"].items():
            versions.setdefault(package, set()).add(version)
    source = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    page = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined).render(
        study=study,
        finished=len(results),
        tables=tables,
        images={x: base64.b64encode((folder / f"{x}.png").read_bytes()).decode() for x in PLOTS},
        settings=json.dumps(asdict(study), indent=2, ensure_ascii=False),
        versions=versions,
    )
    write_text(folder / "report.html", page)
    return tables
