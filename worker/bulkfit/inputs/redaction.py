"""Keep the passwords and signatures of input URLs out of messages and stored names."""

from __future__ import annotations

import re
from urllib.parse import unquote

# The user and password. A password may hold a slash, but `:80/` is a port.
_CREDENTIALS = re.compile(r"(?<=://)(?:[^/]*|[^/:@]*:(?!\d+/)[^@]*)@")
# With these schemes `?` is a wildcard and `#` may be part of a name, unless `name=` follows.
_PATH_LIKE = re.compile(r"(?:\w+::)*(?:s3a?|gcs|gs|az|abfss?|file|memory)://", re.IGNORECASE)
_PARAMETERS = re.compile(r"[?#](?=[^/?#=]*=).*", re.DOTALL)
_QUERY_OR_FRAGMENT = re.compile(r"[?#].*", re.DOTALL)
_SHORTEST_SECRET = 6  # a shorter value of a query would match ordinary words and numbers


def redact_url(url: str) -> str:
    """Return a URL without its user, password, query and fragment, in any link of a chain."""
    url = _CREDENTIALS.sub("", url)
    is_path_like = _PATH_LIKE.match(url) and url.count("://") == 1
    return (_PARAMETERS if is_path_like else _QUERY_OR_FRAGMENT).sub("", url)


def redact_message(message: str, url: str) -> str:
    """Remove a URL's secrets from a library's message, however the library has quoted them."""
    passwords = [text[:-1].partition(":")[2] for text in _CREDENTIALS.findall(url)]
    tail = _CREDENTIALS.sub("", url)[len(redact_url(url)) + 1 :]
    values = [part.partition("=")[2] or part for part in re.split("[&#]", tail)]
    secrets = [*passwords, tail, *(value for value in values if len(value) >= _SHORTEST_SECRET)]
    for secret in filter(None, secrets):
        message = message.replace(secret, "***").replace(unquote(secret), "***")
    # A redirection may lead to another signed URL.
    return re.sub(r"(?<=://)[^/\s]*@|(?<=\w)\?\S+=\S+", "", message)
