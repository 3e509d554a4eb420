from tests.browser import complaints, page
from tests.databases import open_store

__all__ = ["complaints", "open_store", "page"]
