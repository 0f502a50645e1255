"""Workers whose code a test has changed, to stop them where no signal could."""

import os
import textwrap


def patched(folder, code):
    """The environment of a process that runs this code as it starts."""
    folder.mkdir()
    (folder / "sitecustomize.py").write_text(textwrap.dedent(code))
    paths = [str(folder), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {"PYTHONPATH": os.pathsep.join(paths)}
