"""An OPC UA server with a site's address, security, login and tags."""

import gc
import hmac
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager
from cryptography.hazmat.primitives.serialization import Encoding

from adapters.opcua.errors import silence_asyncua
from adapters.opcua.security.certificates import application_uri, read_certificate, read_pair
from adapters.opcua.security.credentials import read_secret
from adapters.opcua.sessions.node_ids import parse_tag
from domain.errors import InputError
from domain.site.scada import ScadaSection

_URI = "urn:watermaster:plant"
_FOLDER_SIZE = 100  # asyncua takes time in the square of a folder's size to fill it


class _SiteLogin(UserManager):
    """Admits the login that the site file gives its client, or anyone where it gives none."""

    def __init__(self, scada: ScadaSection) -> None:
        self._username = scada.username
        self._password = (read_secret(scada.password_env, scada.password_file) or "").encode()
        path = scada.user_certificate
        self._certificate = read_certificate(path).public_bytes(Encoding.DER) if path else None
        anyone = ua.X509IdentityToken if path else ua.AnonymousIdentityToken
        self.token = ua.UserNameIdentityToken if scada.username else anyone

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> User | None:
        known = username == self._username and hmac.compare_digest((password or "").encode(), self._password)
        return User(UserRole.User) if known and self._certificate in (None, certificate) else None


async def make_server(scada: ScadaSection, name: str, identity: tuple[Path, Path] | None) -> Server:
    """Not yet listening. `identity` is the server's certificate and key, which a site with `security` needs."""
    if (scada.security == "None") != (identity is None):
        raise InputError("a plant takes --certificate and --private-key if, and only if, its site sets `security`")
    silence_asyncua()
    login = _SiteLogin(scada)
    server, uri = Server(user_manager=login), _URI
    if identity:
        server.iserver.certificate, server.iserver.private_key = read_pair(*identity, None)
        uri = application_uri(server.iserver.certificate, identity[0])
    server.set_server_name(f"{name} (simulated)")
    gc.disable()  # it would take half the time of building the standard nodes, and find nothing
    try:
        await server.init()
    finally:
        gc.enable()
    await server.set_application_uri(uri)
    server.set_endpoint(scada.endpoint)
    server.set_identity_tokens([login.token])
    server.set_security_policy(
        [ua.SecurityPolicyType[f"{scada.security}_SignAndEncrypt" if identity else "NoSecurity"]]
    )
    server.disable_clock()  # the tag table keeps the server's time
    return server


async def add_tags(
    server: Server, values: Mapping[str, ua.DataValue], writable: Collection[str]
) -> dict[str, ua.NodeId]:
    addresses = {tag: parse_tag(tag) for tag in values}
    namespaces = await server.get_namespace_array()
    highest = max(address.namespace for address in addresses.values() if isinstance(address.namespace, int))
    namespaces += [f"{_URI}:{index}" for index in range(len(namespaces), highest + 1)]
    uris = dict.fromkeys(address.namespace for address in addresses.values() if isinstance(address.namespace, str))
    namespaces += [uri for uri in uris if uri not in namespaces]
    await server.nodes.namespace_array.write_value(namespaces)
    nodes = {tag: address.node(namespaces) or ua.NodeId() for tag, address in addresses.items()}
    for count, (tag, node) in enumerate(nodes.items()):
        if count % _FOLDER_SIZE == 0:
            title = f"Tags {count // _FOLDER_SIZE + 1}"
            folder = await server.nodes.objects.add_folder(ua.NodeId.from_string(f"ns=1;s={title}"), f"1:{title}")
        if node.NamespaceIndex == 0 and node.Identifier == ua.ObjectIds.Server_ServerStatus_CurrentTime:
            continue
        name = ua.QualifiedName(str(node.Identifier), node.NamespaceIndex)
        try:
            variable = await folder.add_variable(node, name, values[tag].Value)
        except ua.UaStatusCodeError:
            raise InputError(f"the plant cannot serve the tag {tag}: another node has that id") from None
        if tag in writable:
            await variable.set_writable()
    return nodes
