"""An env as a user might write one, which tests can make fail, hang or kill its process."""

import os
import time
from pathlib import Path

import gymnasium as gym
import numpy as np


class Oven(gym.Env):
    """It has no time limit and a Dict observation, and draws from NumPy's global generator.

    A file in the folder `signals` strikes on the 300th step of an env's life, which only a
    training reaches. It is named for what happens, and holds how many trainings pass before.
    """

    action_space = gym.spaces.Box(0, 10, (1,))
    observation_space = gym.spaces.Dict(
        {"door": gym.spaces.Discrete(2), "heat": gym.spaces.Box(0, 999)}
    )

    def __init__(self, signals=None, label=None):
        self.signals, self.steps = signals, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.heat, self.age = np.random.uniform(20, 40), 0
        return self.read(), {"celsius": self.heat}

    def step(self, action):
        self.steps, self.age = self.steps + 1, self.age + 1
        if self.steps == 300 and self.signals:
            self.obey()
        self.heat += 0.2 * (20 - self.heat) + 2 * float(action[0])
        return self.read(), self.heat / 100, self.age == 40, False, {"celsius": self.heat}

    def read(self):
        return {"door": 0, "heat": np.float32([self.heat])}

    def obey(self):
        for file in Path(self.signals).glob("*.order"):
            try:
                if passes := int(file.read_text()):
                    file.write_text(str(passes - 1))
                    continue
                file.rename(file.with_suffix(".obeyed"))
            except (ValueError, FileNotFoundError):  # another worker is at the same file
                continue
            if file.stem == "fail":
                raise RuntimeError("the oven is on fire")
            if file.stem == "hang":
                time.sleep(600)
            os._exit(1)


gym.register("Oven-v0", Oven)


def valve():
    plant = gym.make("SafeIO/LinearPlant-v0", A=[[0.9]], B=[0.3], C=[1]).unwrapped
    return gym.wrappers.TransformAction(
        plant, lambda a: np.float32([a - 1]), gym.spaces.Discrete(3)
    )


def gauged():
    """Also observes gravity with round-off, round-off alone, and a nearly steady pressure."""
    plant = gym.make("SafeIO/LinearPlant-v0", A=[[0.9]], B=[0.3], C=[1]).unwrapped
    return gym.wrappers.TransformObservation(
        plant,
        lambda obs: np.append(obs, [9.81, 0, 1e5] + float(obs[0]) * np.array([1e-11, 1e-17, 1e-2])),
        gym.spaces.Box(-np.inf, np.inf, (5,), np.float64),
    )


gym.register("Gauged-v0", gauged, max_episode_steps=50)
gym.register("Valve-v0", valve, max_episode_steps=50)
