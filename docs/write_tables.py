"""Measure the manual's tables, and write each between the comments that name it.

    python docs/write_tables.py [NAME ...]

A comment names a section of `bench`, the zoo, or the folder of a study whose command is on the
same page. Studies and the zoo's tasks go on from what `runs/` holds, so clear that after a change.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from safe_io_gym._cli import main, parser
from safe_io_gym._cli.compare import study_of
from safe_io_gym._reports.tables import Row, Table
from safe_io_gym.experiments._bench import SECTIONS, measure
from safe_io_gym.experiments._compare.comparison import Comparison
from safe_io_gym.experiments._compare.results import overview

DOCS = Path(__file__).parent
ZOO = DOCS.parents[1] / "shared" / "zoo"
TABLE = re.compile(r"(<!-- table (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
TASKS = "circle reacher lander road extraction hopper motor goal walker ant"
# The judge's row, and our note of the bound that it checks but does not print.
JUDGED = re.compile(
    r"bound (.*), caution (.*)\n.*: (\d+) of 100 .* reach (\S+), (\d+)% needless; "
    r"it cost (\S+) steps, (\d+) failed episodes and (\d+) s"
)
JUDGE = """
import sys, judge, tasks
from safe_io_gym._interfaces.assessment import percent
def learn(*arguments):
    shield = judge.by_learn(*arguments)
    print(f"bound {percent(shield.assessment.bound)}, caution {shield.caution:g}")
    return shield
judge.judge(getattr(tasks, sys.argv[1]), int(sys.argv[2]), learn)
"""


def judged(task: str, seed: int) -> Row:
    """Return the zoo's verdict on one shield."""
    file = Path("runs", "zoo", f"{task}-{seed}.txt")
    if not file.exists():
        text = subprocess.check_output([sys.executable, "-c", JUDGE, task, str(seed)], cwd=ZOO)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(text)
    if not (found := JUDGED.search(file.read_text())):
        sys.exit(f"{task} got no shield; see {file}")
    bound, caution, failures, reach, needless, steps, spent, seconds = found.groups()
    return {
        "Steps": steps,
        "Failures spent": spent,
        "Time, s": seconds,
        "Caution": caution,
        "Stated bound": bound,
        "Failures in 100": failures,
        "Reach": reach,
        "Needless, %": needless,
    }


def zoo() -> Table:
    """Return a row for each task, with both seeds in each cell."""
    rows = []
    for task in TASKS.split():
        first, second = (judged(task, seed) for seed in range(2))
        rows.append({"Task": task} | {key: f"{first[key]}; {second[key]}" for key in first})
    return Table("", rows)


def study(page: str, folder: str) -> Table:
    """Run a page's study, and copy the plots that the page shows."""
    command = re.findall(rf"safe-io-gym (compare [^`]*--out {folder}\s[^`]*)", page)[0]
    words = shlex.split(command.replace("\\\n", " "))
    if main(words):
        sys.exit(f"{folder} did not finish")
    for plot in Path(folder).glob("*.png"):
        if (name := f"{Path(folder).name}-{plot.name}") in page:
            shutil.copy(plot, DOCS / name)
    settings = study_of(parser().parse_args(words))
    return overview(settings, Comparison(settings, Path(folder)).results)[0]


def write(file: Path, name: str) -> None:
    """Measure one table, and put it in its page."""
    if name in SECTIONS:
        table = measure(name, quick=False)
    else:
        table = zoo() if name == "zoo" else study(file.read_text(encoding="utf-8"), name)
    if "is not installed" in table.note:
        sys.exit(f"{table.note} Install it for the table {name}.")
    page = TABLE.sub(
        lambda x: f"{x[1]}{table.grid()}\n{x[3]}" if x[2] == name else x[0],
        file.read_text(encoding="utf-8"),
    )
    file.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    pages = {
        x[1]: file for file in DOCS.glob("*.md") for x in TABLE.findall(file.read_text("utf-8"))
    }
    if unknown := set(sys.argv[1:]) - pages.keys():
        sys.exit(f"no page has the table {min(unknown)}; there are {', '.join(pages)}")
    for name in sys.argv[1:] or pages:
        write(pages[name], name)
