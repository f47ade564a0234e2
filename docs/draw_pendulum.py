"""Draw the README's picture."""

from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.figure import Figure

from safe_io_gym import Shield, ShieldAction, collect
from safe_io_gym.agents import RandomAgent

STEPS = 150
LIMIT = 6


def swing(env):
    """Return the outputs under an agent that always pushes the way that the pendulum moves."""
    outputs = [env.reset(seed=2)[0]]
    for _ in range(STEPS):
        outputs.append(env.step(np.float32([np.copysign(2, outputs[-1][2])]))[0])
    return np.array(outputs)


env = gym.make("Pendulum-v1")
data = collect(env, steps=10_000, policy=RandomAgent(env.action_space, hold=10, seed=1), seed=0)
limit = np.array([np.inf, np.inf, LIMIT])
shield = Shield.fit(data, y_limits=(-limit, limit), method="backup")
runs = {
    "without the shield": (swing(env), "#D55E00"),
    "with the shield": (swing(ShieldAction(env, shield)), "#0072B2"),
}

figure = Figure(figsize=(6.4, 3.2), layout="constrained")
lines = []
for (rod, chart), (title, (y, colour)) in zip(
    figure.subplots(2, 2, width_ratios=(1, 3)), runs.items(), strict=True
):
    rod.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    rod.axis("off")
    chart.set(title=title, ylabel="speed", xlim=(0, STEPS), ylim=(0, 8.5))
    chart.spines[["top", "right"]].set_visible(False)
    chart.axhline(LIMIT, color="black", linestyle="--", linewidth=0.9)
    lines.append((y, *rod.plot([], "o-", color=colour, lw=4), *chart.plot([], color=colour)))


def show(step):
    """Draw both runs up to a step."""
    for y, rod, speed in lines:
        rod.set_data([0, -y[step, 1]], [0, y[step, 0]])
        speed.set_data(range(step + 1), np.abs(y[: step + 1, 2]))


animation = FuncAnimation(figure, show, range(0, STEPS, 2))
animation.save(Path(__file__).with_name("pendulum.gif"), "pillow", fps=10, dpi=80)
