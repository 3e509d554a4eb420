"""OPC UA's 6,000 standard nodes, built once for all of a process's servers.

Each server would otherwise take a second to build them, and leave 400,000 objects to the garbage collector.
"""

import pickle
from functools import cache


@cache
def _pickled_nodes():
    from asyncua.server.address_space import AddressSpace, NodeManagementService
    from asyncua.server.standard_address_space.standard_address_space import fill_address_space

    fill_address_space(NodeManagementService(space := AddressSpace()))
    return {node_id: pickle.dumps(node) for node_id, node in space._nodes.items()}


class _CopiedOnUse(dict):
    """A server's own nodes, which share nothing with another's."""

    def __getitem__(self, node_id):
        if isinstance(node := super().__getitem__(node_id), bytes):
            node = self[node_id] = pickle.loads(node)
        return node

    def get(self, node_id, default=None):
        try:
            return self[node_id]
        except KeyError:
            return default


async def load_standard_nodes(server, shelf_file=None):
    """In place of `InternalServer.load_standard_address_space`."""
    server.aspace._nodes = _CopiedOnUse(_pickled_nodes())
