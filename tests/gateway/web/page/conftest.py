import pytest

from tests.gateway.web.browser import open_page


@pytest.fixture
async def page():
    async with open_page() as page:
        yield page
