import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import make_url

from adapters.database.connection import connect, database_url, migrate
from adapters.database.tables import metadata
from domain.errors import InputError
from domain.site.database import DatabaseSection


@pytest.fixture
def engine(database, tmp_path):
    engine = connect(database_url(DatabaseSection(), tmp_path / "site.toml", database))
    migrate(engine)
    yield engine
    engine.dispose()


def test_the_migrations_match_the_models(engine):
    migrate(engine)
    with engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection, opts={"compare_type": True}), metadata) == []


def test_a_database_of_a_newer_release_is_refused(engine):
    with engine.begin() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(InputError, match="newer Watermaster"):
        migrate(engine)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("me:hunter2", "cannot be read"),
        ("mysql://me:hunter2@127.0.0.1/water", "not supported"),
        ("postgresql://me:x@hunter2@127.0.0.1/water", "as %40"),
        ("sqlite://", "needs a file"),
        ("sqlite:///{folder}/notes.txt", "not a database"),
        ("sqlite:///{folder}/notes.txt/site.db", "cannot keep records"),
    ],
)
def test_a_wrong_url_is_explained_without_its_password(open_store, tmp_path, url, cause):
    (tmp_path / "notes.txt").write_text("not for overwriting" * 20)
    with pytest.raises(InputError, match=cause) as caught:
        open_store(url.format(folder=tmp_path))
    assert "hunter2" not in str(caught.value)
    assert (tmp_path / "notes.txt").read_text() == "not for overwriting" * 20


def test_a_postgres_database_that_does_not_exist_is_not_waited_for(postgres, open_store):
    with pytest.raises(InputError, match='"no_such_name" does not exist'):
        open_store(make_url(postgres).set(database="no_such_name").render_as_string(False))


def test_a_relative_file_in_the_site_file_lies_beside_it(tmp_path):
    url = database_url(DatabaseSection(url="sqlite:///data/a.db"), tmp_path / "site.toml")
    assert url.database == str(tmp_path / "data" / "a.db")
