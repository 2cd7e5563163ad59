"""Keeping a tracking URI's password out of everything that is written."""

import os
import re
from urllib.parse import unquote

_PASSWORD = re.compile(r"(://[^/:@\s]*:)(\S+)(@[^@\s]*)")
_VARIABLE = "BCLIGHTNING_TRACKING_PASSWORD"
_MASK = "PASSWORD"


def hide_password(uri: str) -> str:
    """Move the password from `uri` to the environment, where jobs inherit it and no config file holds it."""
    if (match := _PASSWORD.search(uri)) and match[2] != _MASK:
        os.environ[_VARIABLE] = match[2]
    return scrub(uri)


def connectable(uri: str) -> str:
    """The URI to give MLflow. An HTTP login goes by MLflow's own variables, since it quotes URIs in errors."""
    uri = hide_password(uri)
    password = os.environ.get(_VARIABLE, "")
    if login := re.match(rf"(https?://)([^/:@]*):{_MASK}@(.*)", uri):
        os.environ["MLFLOW_TRACKING_USERNAME"] = unquote(login[2])
        os.environ["MLFLOW_TRACKING_PASSWORD"] = unquote(password)
        return login[1] + login[3]
    return uri.replace(f":{_MASK}@", f":{password}@")


def scrub(text: str) -> str:
    return _PASSWORD.sub(rf"\g<1>{_MASK}\3", text)


def without_login(uri: str) -> str:
    return re.sub(r"://[^/]*@", "://", scrub(uri))
