from tests.browser import complaints, page

__all__ = ["complaints", "page"]
