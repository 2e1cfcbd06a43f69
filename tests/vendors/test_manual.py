"""The manual's code for each vendor, which it marks as ``py``, runs as it stands."""

import re

from tests.test_docs import ROOT

BLOCKS = re.findall(
    r"^```py\n(.*?)^```", (ROOT / "docs/hardware.md").read_text("utf-8"), re.MULTILINE | re.DOTALL
)


def test_each_vendors_code_draws_its_digits():
    names = {}
    assert len(BLOCKS) == 3
    for block in BLOCKS:
        exec(block, names)
    result, job = names["result"], names["job"]
    assert result.samples.shape[-2:] == (28, 28) and len(names["circuits"]) == len(job.qasm)
