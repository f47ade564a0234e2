"""What the helpers expect of an env's info."""

from safe_io_gym._base.errors import DataError
from safe_io_gym._spaces.info import Info


def require_shield(info: Info, user: str) -> None:
    """Refuse a step that no shield has reported on."""
    if "shield_applied" not in info:
        raise DataError(f"{user} found no shield keys in info; wrap the env in ShieldAction")
