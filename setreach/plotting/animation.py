"""A run that moves through its controller's family."""

from __future__ import annotations

import base64
from collections.abc import Callable
from io import BytesIO
from typing import Any

from matplotlib import pyplot as plt
from matplotlib.animation import AbstractMovieWriter, FuncAnimation
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from PIL import Image

from ..control import Run
from ..numerics.arguments import as_positive
from ..runtime.budget import Progress
from . import palette
from .families import path_of, run_style
from .geometry import chosen_dims


class _GifInMemory(AbstractMovieWriter):
    """Unlike matplotlib's writer it gives all frames one palette, so only changes are stored."""

    def setup(self, fig: Figure, outfile: Any, dpi: float | None = None) -> None:
        super().setup(fig, outfile, dpi)
        self._frames: list[Image.Image] = []

    def grab_frame(self, **options: Any) -> None:
        pixels = BytesIO()
        options.update(format="rgba", dpi=self.dpi)
        self.fig.savefig(pixels, **options)
        frame = Image.frombytes("RGBA", self.frame_size, pixels.getvalue())
        self._frames.append(frame.convert("RGB"))

    def finish(self) -> None:
        colors = self._frames[-1].quantize()
        first, *rest = (f.quantize(palette=colors, dither=Image.Dither.NONE) for f in self._frames)
        self.gif = BytesIO()
        first.save(
            self.gif, "GIF", save_all=True, append_images=rest, duration=1000 / self.fps, loop=0
        )


class RunAnimation(FuncAnimation):
    """A matplotlib animation that plays by itself as the last line of a notebook cell."""

    def __init__(
        self, figure: Figure, show_step: Callable[[int], list[Artist]], steps: int, interval: float
    ) -> None:
        super().__init__(figure, show_step, frames=steps, interval=interval)
        self._figure, self._frame_rate = figure, 1000 / interval
        self._steps = steps

    def _repr_html_(self) -> str:
        # A GIF needs no script and no video codec, so it also plays in a stored notebook.
        writer = _GifInMemory(fps=self._frame_rate)  # type: ignore[arg-type]
        with Progress("Animating", self._steps, unit="frame") as bar:
            options = {"dpi": self._figure.dpi, "progress_callback": lambda *_: bar.advance()}
            self.save("never written.gif", writer, **options)  # type: ignore[arg-type]
        film = base64.b64encode(writer.gif.getvalue()).decode()
        plt.close(self._figure)  # or the notebook would show a still beside it
        return f'<img src="data:image/gif;base64,{film}" alt="The run, step by step">'

    def __repr__(self) -> str:
        return "<animation of a run>"


def animate_run(run: Run, dims: Any, *, interval: float) -> RunAnimation:
    """One frame for each state of the run, `interval` milliseconds apart."""
    interval = as_positive(interval, "interval")
    chosen = chosen_dims(dims, run.x.shape[1])
    ax = run.controller.plot(dims=chosen)
    path = path_of(run, chosen)
    (trail,) = ax.plot(*path.T, **run_style(palette.VERMILLION))
    (state,) = ax.plot(*path[:1].T, **run_style(palette.VERMILLION, markersize=11))

    def show_step(k: int) -> list[Artist]:
        for line, points in ((trail, path[: k + 1]), (state, path[k : k + 1])):
            getattr(line, "set_data_3d", line.set_data)(*points.T)
        title = f"step {k}" if run.index is None else f"step {k}: set index {run.index[k]}"
        return [trail, state, ax.set_title(title)]

    # Lay the figure out once, around the whole run, so that nothing shifts between frames.
    figure = ax.figure
    assert isinstance(figure, Figure)
    show_step(len(path) - 1)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return RunAnimation(figure, show_step, len(path), interval)
