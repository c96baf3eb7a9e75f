"""A round of profiles is written in batches, in order, and within one turn of the loop."""

import asyncio
from unittest.mock import Mock

import pytest

from protocols.ocpp import batch


@pytest.fixture
def written(monkeypatch):
    texts = []
    monkeypatch.setattr(batch, "broadcast", lambda _, text: texts.append(text))
    return texts


def socket(closing=False):
    return Mock(**{"transport.is_closing.return_value": closing})


async def test_a_round_is_written_in_batches_and_then_each_frame_at_once(written):
    writer, open_socket, texts = batch.FrameWriter(), socket(), [str(n) for n in range(100)]
    with writer.round():
        for text in texts[:-1]:
            writer.write(open_socket, text)
        assert written == texts[:64]
    writer.write(open_socket, texts[-1])  # as a task that the round woke would
    assert written == texts[:-1]
    await asyncio.sleep(0)
    assert written == texts
    writer.write(open_socket, "later")
    assert written[-1] == "later"


async def test_a_link_that_closes_meanwhile_holds_up_no_other(written):
    writer = batch.FrameWriter()
    with writer.round():
        writer.write(socket(closing=True), "lost")
        writer.write(socket(), "sent")
    assert written == ["sent"]
