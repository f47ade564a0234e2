"""Train agents with and without a shield, and report on both."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.extras import require
from safe_io_gym._cli.env_flags import add_env_flags, add_start, allow_own_module, outputs_of
from safe_io_gym._cli.flags import DEFAULT, add_limits, json_object
from safe_io_gym._cli.terminal import complain, progress, say, show
from safe_io_gym.experiments._compare.study import AGENTS, COLLECTIONS, Plant, Study


class _InOrder(argparse.Action):
    """Remembers the order of the flags, as each `--env` has those that follow it."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        namespace.plant_flags = [*namespace.plant_flags, (self.dest, values)]


def _or_auto(number: Callable[[str], float]) -> Callable[[str], float | str]:
    def number_or_auto(text: str) -> float | str:
        return text if text == "auto" else number(text)

    return number_or_auto


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add = parser.add_argument
    study = Study()
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "--agent",
        dest="agents",
        type=str.lower,
        choices=AGENTS,
        help=f"(default: {study.agents[0]})",
        **several,
    )
    add(
        "--lambda-min", type=float, metavar="X", help=f"(default: {study.lambda_min[0]})", **several
    )
    add("--steps", type=int, default=study.steps, metavar="N", help=f"of each training {DEFAULT}")
    add("--seeds", type=int, default=study.seeds, metavar="K", help=f"seeds 0 to K-1 {DEFAULT}")
    add(
        "--penalty",
        type=_or_auto(float),
        default=study.penalty,
        metavar="W",
        help="add an arm that pays W * correction^2, or with auto an adapted price",
    )
    add("--eval-episodes", type=int, default=study.eval_episodes, metavar="N", help=DEFAULT)
    add(
        "--learn-from",
        choices=("proposed", "applied"),
        default=study.learn_from,
        help=f"the action that SAC, TD3 and DQN store {DEFAULT}",
    )
    add(
        "--collect",
        choices=COLLECTIONS,
        default=study.collect,
        help=f"careful: gather the log inside the limits; learn: use learn_shield {DEFAULT}",
    )
    add(
        "--refit",
        type=_or_auto(int),
        metavar="STEPS",
        help="refit the shield every so many training steps, or with auto when it needs it",
    )
    add("--agent-kwargs", type=json_object, metavar="JSON", help="for the SB3 model of every arm")
    add("--out", type=Path, default=Path("runs/compare"), metavar="DIR", help=DEFAULT)
    add(
        "--jobs",
        type=int,
        default=1,
        metavar="N",
        help=f"runs at once; -1 for every core {DEFAULT}",
    )
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    group = parser.add_argument_group(
        "envs", "These flags apply to the last --env before them, or to all if they come first."
    )
    parser.set_defaults(plant_flags=[])

    def per_env(flag: str, **options: Any) -> None:
        group.add_argument(flag, action=_InOrder, **options)

    per_env("--env", nargs="+", metavar="ID", help=f"ID or MODULE:ID (default: {Plant.env})")
    add_env_flags(per_env)
    add_start(per_env)
    add_limits(
        group,
        "default: the action space",
        "such as -1,-inf 1,inf; SafeIO envs have their own",
        action=_InOrder,
    )
    per_env("--parameters", nargs="+", type=int, metavar="INDEX", help="among the outputs")
    per_env(
        "--data-steps",
        type=int,
        metavar="N",
        help=f"length of the log (default: {Plant.data_steps})",
    )
    per_env("--t-ini", type=int, metavar="N", help="length of the window (default: chosen)")


def _plants(flags: list[tuple[str, Any]]) -> list[Plant]:
    common: dict[str, Any] = {}
    envs: list[tuple[str, dict[str, Any]]] = []
    options = common
    for name, value in flags:
        if name == "env":
            options = dict(common)
            envs += [(env, options) for env in value]
        else:
            if name == "constraint":
                value = [*options.get(name, ()), value.strip()]
            options[name] = outputs_of(value) if name == "outputs" else value
    return [Plant(env, **options) for env, options in envs or [(Plant.env, common)]]


def study_of(args: argparse.Namespace) -> Study:
    """Return the study that the flags describe."""
    given = {**vars(args), "plants": _plants(args.plant_flags)}
    return Study(**{x.name: given[x.name] for x in fields(Study) if given[x.name] is not None})


def run(args: argparse.Namespace) -> int:
    """Run the study, or what is left of it."""
    study = study_of(args)
    if args.jobs != -1 and not 1 <= args.jobs <= 1_024:
        raise DataError(f"--jobs must be from 1 to 1,024, or -1 for every core; got {args.jobs}")
    if args.scheduler:
        require("distributed", "cluster")
    for plant in study.plants:
        allow_own_module(plant.env)
    from safe_io_gym.experiments._compare.comparison import Comparison  # noqa: PLC0415

    comparison = Comparison(study, args.out)
    total = len(study.runs)
    status = 0
    if done := len(comparison.results):
        complain(f"resuming: {done} of {total} runs have finished")
    try:
        comparison.prepare(complain, shown=sys.stderr.isatty())
        with progress() as bar:
            task = bar.add_task("training", total=total, completed=done)
            for outcome in comparison.train(args.jobs, args.scheduler, complain):
                this = outcome.run
                done += 1
                if outcome.error:
                    file = comparison.folder.run_folder(this) / "error.txt"
                    news = f"FAILED, {outcome.error.splitlines()[-1]} (see {file})"
                    status = 1
                else:
                    news = f"{outcome.record['train']['violations']:,} violations in training"
                complain(f"[{done}/{total}] {this.title}: {news}")
                for text in outcome.record.get("refit_news", ()):
                    complain(f"    {text}")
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
