from tests.browser import complaints, page
from tests.databases import open_store
from tests.service.api.conftest import patience

__all__ = ["complaints", "open_store", "page", "patience"]
