"""Rewrites the library's messages for the command line, where arguments are options."""

import re

# Each pattern must start and end a word, so that paths such as `size=2/a.msh` are not changed.
_REWRITES = {
    r"(periodic|straight)=True": r"--\1",
    r"accept_changes=True": "--accept-changes",
    r"(periodic|straight)=False": r"--no-\1",
    r"split=\[\('?([^',]+)'?, '?([^',]+)'?\)\]": r"--split \1,\2",
    r"(regions|ignore|encoding)=('[^']*')": r"--\1 \2",
    r"cell_dim=(\d)": r"--cell-dim \1",
    r"(rtol|size|regions|split|part|ignore)=(?: to TimeStepper)?": r"--\1",
}


def with_options(message: str) -> str:
    """Return the message with options such as `--rtol` in place of keywords such as `rtol=`."""
    for keyword, option in _REWRITES.items():
        message = re.sub(rf"(?<!\S){keyword}(?=[.,:;]?(?:\s|$))", option, message)
    return message
