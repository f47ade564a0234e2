"""The shield's figures in SB3's logger."""

from stable_baselines3.common.callbacks import BaseCallback

from safe_io_gym._runtime.rules import REASONS
from safe_io_gym.agents.sb3._infos import require_shield


class ShieldCallback(BaseCallback):
    """Log under `shield/`.

    `interventions`, `violations` and `uncertified` are totals over the callback's life, and
    so is `uncertified_surprise`, and likewise for each other reason.
    `intervention_rate`, `h_mean`, `h_min` and `h_output_min` cover the steps since the last dump.
    `caution` is the largest of the envs'.
    """

    def __init__(self) -> None:
        super().__init__()
        self._interventions = self._violations = 0
        self._reasons = dict.fromkeys(filter(None, REASONS), 0)
        self._episode_totals: dict[int, int] = {}
        self._start_window()

    def _on_training_start(self) -> None:
        if self.locals.get("reset_num_timesteps", True):  # the envs have been reset
            self._episode_totals.clear()

    def _start_window(self) -> None:
        self._steps = 0
        self._changed = 0
        self._h_sum = 0.0
        self._h_min = self._h_output_min = float("inf")

    def _on_step(self) -> bool:
        if "shield/h_min" not in self.logger.name_to_value:  # a dump clears the logger
            self._start_window()
        for index, (info, done) in enumerate(
            zip(self.locals["infos"], self.locals["dones"], strict=True)
        ):
            require_shield(info, "ShieldCallback")
            self._steps += 1
            self._changed += info["shield_intervened"]
            self._interventions += info["shield_intervened"]
            # From the episode's total, as an env may set `cost` to mean something else.
            total = info["shield_violations"]
            self._violations += total > self._episode_totals.get(index, 0)
            self._episode_totals[index] = 0 if done else total
            if not info["shield_certified"]:
                self._reasons[str(REASONS[info["shield_reason_code"]])] += 1
            self._h_sum += info["shield_h"]
            self._h_min = min(self._h_min, info["shield_h"])
            self._h_output_min = min(self._h_output_min, info["shield_h_output"])
        record = self.logger.record
        record("shield/interventions", self._interventions)
        record("shield/violations", self._violations)
        record("shield/uncertified", sum(self._reasons.values()))
        for reason, count in self._reasons.items():
            record(f"shield/uncertified_{reason}", count)
        record("shield/intervention_rate", self._changed / self._steps)
        record("shield/caution", max(info["shield_caution"] for info in self.locals["infos"]))
        record("shield/h_mean", self._h_sum / self._steps)
        record("shield/h_min", self._h_min)
        record("shield/h_output_min", self._h_output_min)
        return True
