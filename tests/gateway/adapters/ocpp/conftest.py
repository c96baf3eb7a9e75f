import pytest

from tests.gateway.adapters.ocpp.harness import Gateway


@pytest.fixture
async def gateway(tmp_path, free_port, caplog):
    gateway = Gateway(tmp_path, free_port())
    yield gateway
    await gateway.close()
    # Faults in handlers are caught and logged, so that only the log shows them.
    assert not [record.message for record in caplog.get_records("call") if record.exc_info]
