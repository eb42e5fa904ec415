"""What a notebook shows for an explicit law. Nothing here needs matplotlib."""

from __future__ import annotations

import numpy as np

from ..control import ExplicitLaw
from ..control.tube.explicit import Sectioning
from . import palette
from .geometry import chosen_dims
from .summary import _box, _Card, _listing, _names, _shown
from .thumbnail import Thumbnail

_MOST_REGIONS = 2_000


def explicit_summary(
    law: ExplicitLaw, cut: Sectioning, regions: int, numbers: int, caveat: str | None
) -> str | None:
    """The HTML for a law of this many regions, whose tables hold this many numbers."""

    def card() -> _Card:
        facts = _names(law.system) | {
            "horizon": str(law.online.horizon),
            "regions": f"{regions:,}",
            "tables in C": f"{8 * numbers / 1000:,.1f} kB",
            "set point": _listing(f"{x:.4g}" for x in law.setpoint),
            "U within": _box(law.U),
        }
        if caveat is not None:
            facts["guarantee"] = "off: the terminal set is not invariant"
        if regions > _MOST_REGIONS:
            return _Card("ExplicitLaw", facts)
        if law.system.n_states > 2:
            facts["picture"] = "a section through the steady state"
        return _Card("ExplicitLaw", facts, _picture(law, cut))

    return _shown(card)


def _picture(law: ExplicitLaw, cut: Sectioning) -> str:
    dims = chosen_dims(None, law.system.n_states).tolist()
    section = cut(dims, None, np.zeros((0, len(dims))))
    names, shapes = [law.system.state_names[i] for i in dims], section.corners
    if len(dims) == 1:
        names.append(law.system.input_names[0])
        shapes = [np.hstack([x, u[:, :1]]) for x, u in zip(shapes, section.inputs, strict=True)]
    points = np.vstack(shapes)
    picture = Thumbnail(points.min(axis=0), points.max(axis=0), names)
    for shape in shapes:
        if len(dims) == 1:
            picture.add_line(shape, palette.BLUE)
        else:
            picture.add_set(shape, opacity=0.15, width=0.5)
    return picture.html("The regions" if len(dims) == 2 else "The input over the state")
