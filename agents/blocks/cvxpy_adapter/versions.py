"""The versions of cvxpy that work, and the error for any other. It does not import cvxpy."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from coblock.protocols.errors import InputError

REQUIREMENT = "cvxpy>=1.9,<1.10"  # as in pyproject.toml
_TESTED = "1.9.0 to 1.9.4"


class UnsupportedCvxpy(InputError):
    def __init__(self, what: str) -> None:
        version = getattr(sys.modules.get("cvxpy"), "__version__", "?")
        super().__init__(
            f"cvxpy {version} has changed {what}, on which coblock relies. coblock works with "
            f"cvxpy {_TESTED}: pip install '{REQUIREMENT}'"
        )


def require(unchanged: object, what: str) -> None:
    if not unchanged:
        raise UnsupportedCvxpy(what)


@contextmanager
def relying_on(what: str) -> Iterator[None]:
    """Around code that can fail only if cvxpy has changed. It serves as a decorator too."""
    try:
        yield
    except InputError:
        raise
    except (AttributeError, ImportError, LookupError, TypeError, ValueError) as error:
        raise UnsupportedCvxpy(what) from error
