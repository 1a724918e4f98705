"""keytoll.toml, and the KEYTOLL_* variables."""

from keytoll_chassis.config.loader import load_config
from keytoll_chassis.config.model import Config

__all__ = ["Config", "load_config"]
