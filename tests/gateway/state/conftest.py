from tests.gateway.control.conftest import bench as bench
