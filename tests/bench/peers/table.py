"""Taking turns, and the rows of the result."""

from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Callable, Optional

Sample = dict[str, float]


@dataclass
class Run:
    folder: Path
    rounds: int
    seconds: int
    cache_nodes: int
    plot: Optional[Path]

    def alternate(self, contestants: dict[str, Callable[[], Sample]]) -> dict[str, Sample]:
        """Gives each a turn in every round, so that a slow spell falls on all. Returns medians."""
        samples: dict[str, list[Sample]] = {name: [] for name in contestants}
        for _ in range(self.rounds):
            for name, measure in contestants.items():
                samples[name].append(measure())
        return {name: {key: median(sample[key] for sample in taken) for key in taken[0]}
                for name, taken in samples.items()}


@dataclass
class Row:
    work: str
    ours: str
    theirs: str
    ratio: float
    target: float
    at_most: bool = False

    def markdown(self) -> str:
        met = self.ratio <= self.target if self.at_most else self.ratio >= self.target
        return (f"| {self.work} | {self.ours} | {self.theirs} | {self.ratio:.2f} | "
                f"{'≤' if self.at_most else '≥'} {self.target:g} | {'yes' if met else 'no'} |")


def speed(sample: Sample) -> str:
    """Requests a second for small objects, bytes for large ones, and CPU seconds a GB."""
    small = "requests" in sample and sample["bytes"] < 32768 * sample["requests"]
    text = f"{sample['requests']:,.0f}/s" if small else f"{sample['bytes'] / 1e9:.2f} GB/s"
    return text + (f", {sample['cpu']:.2f} s/GB" if "cpu" in sample else "")
