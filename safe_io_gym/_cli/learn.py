"""Learn a shield on an env, measure it, and save it with its log."""

import argparse
import sys
from pathlib import Path

from safe_io_gym._base.errors import DataError
from safe_io_gym._base.progress import Progress
from safe_io_gym._cli.assess import ABOVE_RISK
from safe_io_gym._cli.env_flags import add_env_flags, add_unsafe, allow_own_module, outputs_of
from safe_io_gym._cli.fit import add_options
from safe_io_gym._cli.flags import DEFAULT, add_limits, check_out
from safe_io_gym._cli.terminal import say
from safe_io_gym._data.dataset import Dataset
from safe_io_gym._trials.learn import DEFAULT_MAX_STEPS, DEFAULT_STEPS, learn
from safe_io_gym._trials.learner import Learner, Plan
from safe_io_gym.experiments._compare.study import Plant

_OPTIONS = ("u_choices", "du_limits", "t_ini", "method", "lambda_min", "risk")
_ROLES = ("disturbances", "parameters")


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add = parser.add_argument
    add("env", metavar="ID", help="ID or MODULE:ID")
    add("-o", "--out", type=Path, required=True, metavar="FILE", help="NAME-log.npz goes beside it")
    add_env_flags(add)
    add("--names", nargs="+", metavar="NAME", help="of the outputs")
    add_limits(parser, "default: the action space", "SafeIO envs have their own")
    add_unsafe(add)
    add("--steps", type=int, default=DEFAULT_STEPS, metavar="N", help=f"at most {DEFAULT}")
    add(
        "--max-steps",
        type=int,
        default=DEFAULT_MAX_STEPS,
        metavar="N",
        help=f"of an episode {DEFAULT}",
    )
    add("--seed", type=int, metavar="N", help="(default: new episodes each time)")
    add_options(parser, (*_ROLES, *_OPTIONS))


def _check_log(file: Path) -> None:
    try:
        if file.exists():
            Dataset.load(file)
    except DataError:
        raise DataError(f"{file} exists and is not a saved log; give another file as -o") from None


def run(args: argparse.Namespace) -> int:
    """Print the assessment. The status is 3 if the bound is above the shield's risk.

    After an error or Ctrl-C, what there is so far is saved too, but replaces no earlier file.
    """
    from safe_io_gym.experiments._compare.prepare import limits_of, made  # noqa: PLC0415

    log_file = args.out.with_name(f"{args.out.stem}-log.npz")
    check_out(args.out)
    _check_log(log_file)
    allow_own_module(args.env)
    output = args.outputs and outputs_of(args.outputs)
    plant = Plant(
        args.env,
        outputs=output,
        u_limits=args.u_limits,
        y_limits=args.y_limits,
        constraint=args.constraint,
    )
    plan = Plan(output, args.steps, args.max_steps, None, args.seed, args.names, args.unsafe)
    progress = Progress(shown=sys.stderr.isatty(), total=args.steps)
    with made(args.env, args.env_kwargs or {}, args.seed) as env:
        options = limits_of(plant, env, needed=not args.unsafe)
        options |= {key: getattr(args, key) or options.get(key) for key in _ROLES}
        learner = Learner(
            env, plan, options | {key: getattr(args, key) for key in _OPTIONS}, progress
        )
        files = [args.out, log_file]
        try:
            shield = learn(learner, progress)
        except BaseException:
            files = [x.with_stem(f"{x.stem}-unfinished") if x.exists() else x for x in files]
            raise
        finally:
            for file, result in zip(files, (learner.shield, learner.data()), strict=True):
                if result is not None:
                    result.save(file)
                    say(f"Wrote {file}")
    if shield.assessment:
        say(str(shield.assessment))
    return 0 if shield.assessment and shield.assessment.bound <= shield.risk else ABOVE_RISK
