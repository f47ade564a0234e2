"""From records to a row for each run, and to tables across seeds."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from safe_io_gym._base.arrays import Array
from safe_io_gym._reports.tables import Table
from safe_io_gym._shield import Shield
from safe_io_gym.experiments._compare.run import Record
from safe_io_gym.experiments._compare.study import Run, Study
from safe_io_gym.experiments._compare.tally import STEP_COUNTS


@dataclass(frozen=True, eq=False)
class Result:
    """A finished run."""

    run: Run
    record: Record
    shield: Shield

    @property
    def as_trained(self) -> Record:
        """The evaluation under the conditions of the training."""
        evaluation: Record = self.record[
            "shield_off" if self.run.arm == "unshielded" else "shield_on"
        ]
        return evaluation

    def logged(self, key: str) -> int | None:
        """Return a count of the logs behind the shield. Older records have only some."""
        counts = {"steps": self.run.plant.data_steps, "violations": self.record["data_violations"]}
        count: int | None = (counts | self.record.get("data", {})).get(key)
        return count

    def in_logs(self, key: str) -> int | None:
        """Return what the logs add to this run's count. An unshielded run needs none."""
        return 0 if self.run.arm == "unshielded" else self.logged(key)

    def total(self, key: str) -> int | None:
        """Return a count from the first logged step to the last trained one."""
        parts = (self.in_logs(key), self.record["train"].get(key))
        return None if None in parts else sum(filter(None, parts))

    @property
    def row(self) -> dict[str, Any]:
        """The run's row of `results.csv`."""
        run = self.run
        record = self.record
        shielded = self.run.arm != "unshielded"
        return {
            "env": run.plant.name,
            "agent": run.agent,
            "arm": run.arm,
            "seed": run.seed,
            "lambda_min": run.lambda_min if shielded else None,
            **{f"train_{key}": record["train"][key] for key in STEP_COUNTS},
            "eval_return": self.as_trained["return"],
            "eval_violations": self.as_trained["violations"],
            **{
                f"eval_{key}_{mode}": record[mode][key]
                for mode in ("shield_on", "shield_off")
                for key in ("return", "violations")
            },
            "eval_interventions": record["shield_on"]["interventions"],
            "eval_uncertified": record["shield_on"]["uncertified"],
            "data_steps": self.logged("steps"),
            "data_violations": record["data_violations"],
            "run": run.key,
            "total_violations": self.total("violations"),
            "total_violating_episodes": self.total("violating_episodes"),
        }


Arms = dict[str, list[Result]]


def grouped(study: Study, results: Sequence[Result]) -> dict[tuple[str, str], Arms]:
    """Return the seeds of each arm, for each env and agent."""
    groups: dict[tuple[str, str], Arms] = {}
    for result in results:
        run = result.run
        tagged = len(study.lambda_min) > 1 and run.arm != "unshielded"
        label = run.arm + f", λ_min {run.lambda_min:g}" * tagged
        groups.setdefault((run.plant.name, run.agent), {}).setdefault(label, []).append(result)
    return groups


def interval(values: Array) -> tuple[Array, Array]:
    """Return the mean over the first axis and half its 95 % Student interval; 0 for one seed."""
    count = len(values)
    mean = values.mean(axis=0)
    if count < 2:
        return mean, 0 * mean
    return mean, stdtrit(count - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(count)


def _spread(values: Sequence[float]) -> str:
    mean, half = map(float, interval(np.array(values, dtype=float)))
    decimals = 1 + (abs(mean) < 10) + (abs(mean) < 1)
    return f"{mean:,.{decimals}f}" + f" ± {half:,.{decimals}f}" * (half > 0)


def _range(given: Sequence[float | None], form: str = ",") -> str:
    """Return the least and the most, for what cannot be negative and is far from normal."""
    values = [value for value in given if value is not None]
    if len(values) < len(given):
        return "–"
    return " to ".join(dict.fromkeys(format(x, form) for x in (min(values), max(values))))


def _count(parts: Sequence[Record], key: str) -> str:
    return _range([part[key] for part in parts])


def _rate(parts: Sequence[Record]) -> str:
    return _range([100 * part["interventions"] / part["steps"] for part in parts], ".1f") + " %"


def _share(arm: list[Result], unshielded: list[Result]) -> str:
    """Return the arm's return against the unshielded one's, on the seeds that both have."""
    base = {result.run.seed: result.as_trained["return"] for result in unshielded}
    pairs = [(r.as_trained["return"], base[r.run.seed]) for r in arm if r.run.seed in base]
    ours, theirs = np.mean(pairs, axis=0) if pairs else (0.0, 0.0)
    return f"{100 * ours / theirs:.1f} %" if ours >= 0 and theirs > 0 else "–"


def _training(title: str, arms: Arms) -> Table:
    rows = []
    ends = any(result.record["train"]["terminations"] for arm in arms.values() for result in arm)
    refits = any("refits" in result.record for arm in arms.values() for result in arm)
    for label, arm in arms.items():
        train = [result.record["train"] for result in arm]
        shielded = label != "unshielded"
        rows.append([
            label,
            str(len(arm)),
            _range([result.total("violations") for result in arm]),
            _range([result.in_logs("violations") for result in arm]),
            _range([result.total("violating_episodes") for result in arm]),
            *[_count(train, "terminations")] * ends,
            _count(train, "uncertified") if shielded else "–",
            _rate(train) if shielded else "–",
            *([_count([x.record for x in arm], "refits") if shielded else "–"] if refits else []),
            _spread([result.as_trained["return"] for result in arm]),
            _share(arm, arms.get("unshielded", [])) if shielded else "–",
        ])  # fmt: skip
    header = [
        "Arm",
        "Seeds",
        "Violations",
        "In logs",
        "Violating episodes",
        *["Terminations"] * ends,
        "Uncertified",
        "Corrected",
        *["Refits"] * refits,
        "Final return",
        "Of unshielded",
    ]
    reasons = sum(
        (Counter(x.record.get("reasons", {})) for arm in arms.values() for x in arm), Counter[str]()
    )
    counts = ", ".join(f"{count:,} {reason}" for reason, count in reasons.most_common())
    note = counts and f"Uncertified steps of all runs, by reason: {counts}."
    return Table(f"{title}: logs and training", header, rows, note)


def _leaning(title: str, arms: Arms) -> Table:
    rows = []
    for label, arm in arms.items():
        on, off = ([result.record[mode] for result in arm] for mode in ("shield_on", "shield_off"))
        returns = [_spread([part["return"] for part in parts]) for parts in (on, off)]
        rows.append(
            [label, *returns, _count(on, "violations"), _count(off, "violations"), _rate(on)]
        )
    header = ["Arm", "Return, on", "Return, off", "Violations, on", "Violations, off", "Corrected"]
    return Table(f"{title}: final policies, shield on and off", header, rows)


def _collection(study: Study, results: Sequence[Result]) -> Table:
    logs: dict[str, dict[int, Result]] = {}
    for result in results:
        logs.setdefault(result.run.plant.name, {})[result.run.seed] = result
    rows = []
    for name, by_seed in logs.items():
        seeds = list(by_seed.values())
        shields = sorted({f"{r.shield.method}, t_ini {r.shield.t_ini}" for r in seeds})
        violations = _count([result.record for result in seeds], "data_violations")
        rows.append(
            [name, _range([x.logged("steps") for x in seeds]), violations, "; ".join(shields)]
        )
    note = (
        "Counts are those of one run, as a range across seeds. Returns are means, with 95 % "
        "intervals. A violation is one step."
    )
    return Table(
        "Data collection, "
        + ("careful" if study.collect == "careful" else "which no shield covers"),
        ["Env", "Steps", "Violations", "Shield"],
        rows,
        note,
    )


def summary(study: Study, results: Sequence[Result]) -> list[Table]:
    """Return the study's tables."""
    tables = [
        table(f"{agent} on {env}", arms)
        for (env, agent), arms in grouped(study, results).items()
        for table in (_training, _leaning)
    ]
    return [*tables, _collection(study, results)]
