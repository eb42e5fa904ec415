"""Small pictures for the notebook display, written as SVG so that they need no matplotlib."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from html import escape

import numpy as np

from ..numerics.arrays import Array
from ..numerics.tolerance import NEGLIGIBLE, RELATIVE
from . import palette
from .geometry import outer_edges

_WIDTH, _HEIGHT = 250, 170
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 240, 8, 144
_LONGEST_NAME = 14


class Thumbnail:
    """A frame around some points, with their least and greatest values marked on its axes."""

    def __init__(self, points: Array, names: Sequence[str]) -> None:
        """An axis whose name is missing gets no marks."""
        ends = np.array([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])
        lower, upper = ends
        is_flat = upper - lower <= NEGLIGIBLE * np.abs(ends).max(axis=0)
        spare = np.where(is_flat, np.abs(lower) + (lower == 0), (upper - lower) / 12)
        self.view = np.array([lower - spare, upper + spare])
        self._shapes: list[str] = []
        self._marks: list[str] = []
        for axis, name in enumerate(names):
            count = 1 if is_flat[axis] else 2
            self._mark_axis(axis, name, ends[:count, axis], self._pixels(ends)[:count, axis])

    def _pixels(self, points: Array) -> Array:
        share = (points - self.view[0]) / np.ptp(self.view, axis=0)
        return [_LEFT, _BOTTOM] + share * [_RIGHT - _LEFT, _TOP - _BOTTOM]

    def _mark_axis(self, axis: int, name: str, ends: Array, places: Array) -> None:
        for text, place in zip(distinct_digits(ends), places, strict=True):
            if axis == 0:
                self._write(text, place, _BOTTOM + 12, "middle")
            else:
                self._write(text, _LEFT - 4, place + 3, "end")
        name = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
        if axis == 0:
            self._write(name, (_LEFT + _RIGHT) / 2, _HEIGHT - 3, "middle")
        else:
            x = _LEFT - 10 if len(ends) == 2 else 10
            self._write(name, -(_TOP + _BOTTOM) / 2, x, "middle", ' transform="rotate(-90)"')

    def _write(self, text: str, x: float, y: float, anchor: str, more: str = "") -> None:
        printable = "".join(letter for letter in text if letter.isprintable())
        self._marks.append(
            f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{more}>{escape(printable)}</text>'
        )

    def _listed(self, points: Array) -> str:
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in self._pixels(points))

    def add_set(self, vertices: Array, opacity: float = 0.3, width: float = 1.5) -> None:
        """A polygon, a segment or a point."""
        if len(vertices) == 1:
            x, y = self._pixels(vertices)[0]
            self._shapes.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3" fill="{palette.BLUE}"/>')
        else:
            self._shapes.append(
                f'<polygon points="{self._listed(vertices)}" fill="{palette.BLUE}" '
                f'fill-opacity="{opacity:.2f}" stroke="{palette.BLUE}" stroke-width="{width}"/>'
            )

    def add_union(self, polygons: Sequence[Array]) -> None:
        """Polygons with one even fill, and an edge around them all."""
        face = " ".join(f"M {self._listed(polygon)} Z" for polygon in polygons)
        border = " ".join(f"M {self._listed(edge)}" for edge in outer_edges(polygons))
        self._shapes.append(
            f'<path d="{face}" fill="{palette.BLUE}" fill-opacity="0.30"/>'
            f'<path d="{border}" fill="none" stroke="{palette.BLUE}" stroke-width="1.5" '
            'stroke-linecap="round"/>'
        )

    def add_line(self, points: Array, color: str) -> None:
        """A line that breaks at each NaN."""
        for piece in np.split(points, np.flatnonzero(np.isnan(points).any(axis=1))):
            piece = piece[~np.isnan(piece).any(axis=1)]
            if len(piece):
                self._shapes.append(
                    f'<polyline points="{self._listed(piece)}" fill="none" stroke="{color}"/>'
                )

    def html(self, description: str) -> str:
        """An image tag. Unlike inline SVG, it survives in a notebook that is not trusted."""
        box = f'x="{_LEFT}" y="{_TOP}" width="{_RIGHT - _LEFT}" height="{_BOTTOM - _TOP}"'
        svg = (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH + 20}" height="{_HEIGHT}">'
            f'<clipPath id="frame"><rect {box}/></clipPath>'
            f'<rect {box} fill="white" stroke="{palette.GREY}" stroke-width="0.5"/>'
            f'<g clip-path="url(#frame)" stroke-linejoin="round">{"".join(self._shapes)}</g>'
            f'<g font-family="sans-serif" font-size="10" fill="{palette.GREY}">'
            f"{''.join(self._marks)}</g></svg>"
        )
        data = base64.b64encode(svg.encode()).decode()
        return f'<img src="data:image/svg+xml;base64,{data}" alt="{escape(description)}">'


def distinct_digits(ends: Array) -> list[str]:
    """The ends of a range with three digits, or as many more as it takes to tell them apart."""
    width = float(np.ptp(ends)) if np.isfinite(ends).all() else 0.0
    size = np.abs(ends).max()
    digits = 3
    if width > NEGLIGIBLE * size:
        digits = max(digits, int(np.ceil(np.log10(size / width))) + 1)
        ends = np.where(np.abs(ends) < RELATIVE * width, 0.0, ends)  # round-off about zero
    return [f"{float(f'{end + 0.0:.{digits}g}'):.{max(digits, 5)}g}" for end in ends]
