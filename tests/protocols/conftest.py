from tests.gateway.adapters.ocpp.conftest import gateway as gateway
