"""Sizes that no machine could serve end in a message, before any work is done."""

from types import SimpleNamespace

import pytest
from support import waves

import lran_lightning as lran

HUGE = 10**11


def test_a_small_temporary_folder_is_named(monkeypatch):
    monkeypatch.setattr("lran_lightning.data.features.IN_MEMORY_VALUES", 0)
    monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=10))
    with pytest.raises(lran.LRANError, match="TMPDIR"):
        lran.DMD().fit(waves(40, 4))


@pytest.mark.parametrize(
    "call",
    [
        lambda: lran.Balanced(gramian_steps=HUGE),
        lambda: lran.ConvEncoder([HUGE]),
        lambda: lran.GrowingWindows(samples=HUGE),
        lambda: lran.fit(waves(40, 4), batch_size=HUGE, verbose=False),
        lambda: lran.fit(waves(40, 4), decoder=lran.SnapshotDecoder(2, HUGE), verbose=False),
    ],
)
def test_absurd_counts_are_refused(call):
    with pytest.raises(lran.LRANError, match="Give at most"):
        call()
