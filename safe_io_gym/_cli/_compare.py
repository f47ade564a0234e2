"""Train agents with and without a shield, and report on both."""

import argparse
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

from safe_io_gym._cli._flags import add_limits, column, json_object
from safe_io_gym._cli._terminal import complain, progress, say, show
from safe_io_gym._errors import DataError
from safe_io_gym._extras import require
from safe_io_gym.experiments._compare._study import AGENTS, Plant, Study

_DEFAULT_ENV = "SafeIO/DelayedDoubleIntegrator-v0"


class _InOrder(argparse.Action):
    """Remembers the order of the flags, as each `--env` has those that follow it."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        namespace.plant_flags = [*namespace.plant_flags, (self.dest, values)]


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add = parser.add_argument
    add("--agent", nargs="+", action="extend", type=str.lower, choices=AGENTS, help="default: ppo")
    add("--steps", type=int, default=40_000, metavar="N", help="of each training (default: 40000)")
    add("--seeds", type=int, default=3, metavar="K", help="seeds 0 to K-1 (default: 3)")
    add("--lambda-min", nargs="+", action="extend", type=float, metavar="X", help="default: 1")
    add(
        "--penalty",
        type=float,
        default=0.0,
        metavar="W",
        help="add an arm that pays W * correction^2",
    )
    add(
        "--eval-episodes",
        type=int,
        default=Study.eval_episodes,
        metavar="N",
        help="default: %(default)s",
    )
    add(
        "--learn-from",
        choices=("proposed", "applied"),
        default="proposed",
        help="the action that SAC and TD3 store",
    )
    add(
        "--out",
        type=Path,
        default=Path("runs/compare"),
        metavar="DIR",
        help="default: runs/compare",
    )
    add(
        "--jobs",
        type=int,
        default=1,
        metavar="N",
        help="runs at once; -1 for every core (default: 1)",
    )
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    group = parser.add_argument_group(
        "envs", "These flags apply to the last --env before them, or to all if they come first."
    )
    parser.set_defaults(plant_flags=[])

    def per_env(flag: str, **options: Any) -> None:
        group.add_argument(flag, action=_InOrder, **options)

    per_env("--env", nargs="+", metavar="ID", help=f"ID or MODULE:ID (default: {_DEFAULT_ENV})")
    per_env("--env-kwargs", type=json_object, metavar="JSON", help="for gymnasium.make")
    per_env(
        "--outputs", nargs="+", metavar="INDEX", help="into the flat observation, or a key of info"
    )
    add_limits(
        group,
        "default: the action space",
        "such as -1,-inf 1,inf; SafeIO envs have their own",
        action=_InOrder,
    )
    per_env(
        "--data-steps",
        type=int,
        metavar="N",
        help=f"length of the log (default: {Plant.data_steps})",
    )
    per_env("--t-ini", type=int, metavar="N", help="length of the window (default: chosen)")
    per_env("--start", choices=("rest", "warmup"), help="the history at reset (default: rest)")


def _outputs(words: list[str]) -> list[int] | str:
    parts = [column(part) for word in words for part in word.split(",")]
    indices = [part for part in parts if isinstance(part, int)]
    if len(indices) < len(parts) and len(parts) > 1:
        raise DataError(f"--outputs takes indices or one key of info, got {' '.join(words)}")
    return indices or words[0]


def _plants(flags: list[tuple[str, Any]]) -> list[Plant]:
    common: dict[str, Any] = {}
    envs: list[tuple[str, dict[str, Any]]] = []
    options = common
    for name, value in flags:
        if name == "env":
            options = dict(common)
            envs += [(env, options) for env in value]
        else:
            options[name] = _outputs(value) if name == "outputs" else value
    return [Plant(env, **options) for env, options in envs or [(_DEFAULT_ENV, common)]]


def run(args: argparse.Namespace) -> int:
    """Run the study, or what is left of it."""
    given: dict[str, Any] = vars(args) | {
        "plants": _plants(args.plant_flags),
        "agents": args.agent or ["ppo"],
        "lambda_min": args.lambda_min or [1.0],
    }
    study = Study(**{field.name: given[field.name] for field in fields(Study)})
    if args.jobs != -1 and not 1 <= args.jobs <= 1_024:
        raise DataError(f"--jobs must be from 1 to 1,024, or -1 for every core; got {args.jobs}")
    if args.scheduler:
        require("distributed", "cluster")
    if any(":" in plant.env for plant in study.plants):
        sys.path.append(str(Path.cwd()))  # where a user's own module is likely to be
    from safe_io_gym.experiments._compare._conduct import Comparison  # noqa: PLC0415

    comparison, total, status = Comparison(study, args.out), len(study.runs), 0
    if done := len(comparison.results):
        complain(f"resuming: {done} of {total} runs have finished")
    try:
        with progress() as bar:
            task = bar.add_task("logging and fitting", total=total, completed=done)
            comparison.prepare()
            bar.update(task, description="training")
            for outcome in comparison.train(args.jobs, args.scheduler, complain):
                this, done = outcome.run, done + 1
                if outcome.error:
                    file = comparison.folder.run_folder(this) / "error.txt"
                    news, status = f"FAILED, {outcome.error.splitlines()[-1]} (see {file})", 1
                else:
                    news = f"{outcome.record['train']['violations']:,} violations in training"
                complain(f"[{done}/{total}] {this.title}: {news}")
                bar.advance(task)
    except KeyboardInterrupt:
        status = 130
    if tables := comparison.report():
        show(tables)
        say(f"Wrote {args.out / 'results.csv'}, the plots, and {args.out / 'report.html'}")
    if status:
        complain(
            f"{len(comparison.pending)} of {total} runs did not finish; the same command resumes"
        )
    return status
