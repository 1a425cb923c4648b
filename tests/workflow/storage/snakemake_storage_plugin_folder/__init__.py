"""The least that Snakemake takes for a storage provider: a folder that files are copied to."""

import shutil
from pathlib import Path

from snakemake_interface_storage_plugins import storage_provider
from snakemake_interface_storage_plugins.storage_object import StorageObjectRead, StorageObjectWrite


def copy(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        shutil.copytree(source, target, dirs_exist_ok=True)
    else:
        shutil.copy2(source, target)


class StorageProvider(storage_provider.StorageProviderBase):
    @classmethod
    def example_queries(cls):
        return [storage_provider.ExampleQuery("a/b", "A path.", storage_provider.QueryType.ANY)]

    @classmethod
    def is_valid_query(cls, query):
        return storage_provider.StorageQueryValidationResult(query=query, valid=True)

    def rate_limiter_key(self, query, operation):
        return None

    def default_max_requests_per_second(self):
        return 1e6

    def use_rate_limiter(self):
        return False


class StorageObject(StorageObjectRead, StorageObjectWrite):
    async def inventory(self, cache):
        pass

    def get_inventory_parent(self):
        return None

    def cleanup(self):
        pass

    def local_suffix(self):
        return self.query.lstrip("/")

    def exists(self):
        return Path(self.query).exists()

    def mtime(self):
        return Path(self.query).stat().st_mtime

    def size(self):
        return Path(self.query).stat().st_size

    def retrieve_object(self):
        copy(Path(self.query), self.local_path())

    def store_object(self):
        copy(self.local_path(), Path(self.query))

    def remove(self):
        shutil.rmtree(self.query) if Path(self.query).is_dir() else Path(self.query).unlink()
