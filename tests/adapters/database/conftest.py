from tests.databases import database, link, open_store, postgres

__all__ = ["database", "link", "open_store", "postgres"]
