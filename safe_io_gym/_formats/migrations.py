"""Older shield files, brought to today's version. Nothing else knows of them."""

import numpy as np

from safe_io_gym._base.saved import Saved, plain
from safe_io_gym._interfaces.caution import DEFAULT_RISK
from safe_io_gym._interfaces.evidence import profile


def migrated(content: Saved) -> Saved:
    """Return the content of a file of version 1, 2 or 3 as that of version 4."""
    evidence = dict(content["evidence"])
    excerpt = {key: np.array(evidence.pop(key), dtype=float) for key in ("measured", "predicted")}
    levels, quartiles = profile(**excerpt)
    evidence |= plain(levels=levels, quartiles=quartiles, warnings=[], excerpt=plain(**excerpt))
    return content | {
        "method": content.get("method", "proved"),
        "settings": content["settings"] | {"risk": DEFAULT_RISK},
        "caution": 0.0,
        "evidence": evidence,
    }
