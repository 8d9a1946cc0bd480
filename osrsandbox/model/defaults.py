"""The default state: the types and roles that exist before any policy is read."""

from __future__ import annotations

from collections.abc import Iterable

from osrsandbox.model.requests import Request
from osrsandbox.model.rights import ALL_RIGHTS, ANY_TYPE, GUARDED_TYPES
from osrsandbox.model.roles import TRUSTED_ADMIN, Role, RoleError, RoleGraph

DEFAULT = "default"
SECURITY = "security"
AUDIT = "audit"
HOST = "host"
BUILTIN_TYPES = frozenset({DEFAULT, SECURITY, AUDIT, HOST})
SCD_TYPES = ("clock", "host_id", "net_id", "ioports", "rlimit", "swap", "syslog")

GENERAL = "general"
FIXED_ROLES = frozenset({"sysadmin", "secadmin", "auditor", TRUSTED_ADMIN})
BUILTIN_ROLES = FIXED_ROLES | {GENERAL}


def _owner_of(name: str, type_names: Iterable[str]) -> Role:
    """A role with every right on files, devices, processes and IPC objects of these types."""
    return Role(
        name,
        files=dict.fromkeys(type_names, ALL_RIGHTS["files"]),
        devices=dict.fromkeys(type_names, ALL_RIGHTS["devices"]),
        processes=dict.fromkeys(type_names, ALL_RIGHTS["processes"]),
        ipc=dict.fromkeys(type_names, ALL_RIGHTS["ipc"]),
    )


def default_roles() -> list[Role]:
    all_scd = dict.fromkeys(SCD_TYPES, ALL_RIGHTS["scd"])
    general = Role(
        GENERAL,
        description="Everything on type default; the host's network and IPC; its own resource limits",
        ipc={HOST: ALL_RIGHTS["ipc"]},
        scd={"rlimit": Request.GET_STATUS_DATA | Request.MODIFY_SYSTEM_DATA},
    )
    sysadmin = Role(
        "sysadmin",
        description="Runs the system: all system control data, all capabilities, signals to the host",
        inherits=[GENERAL],
        static_conflicts=["secadmin", "auditor"],
        processes={HOST: int(Request.SEND_SIGNAL)},
        scd=all_scd,
        sysadm=ALL_RIGHTS["sysadm"],
    )
    secadmin = Role(
        "secadmin",
        description="Administers security: type security and every secadm privilege",
        inherits=[GENERAL],
        static_conflicts=["sysadmin", "auditor"],
        secadm=ALL_RIGHTS["secadm"],
    )
    auditor = Role(
        "auditor",
        description="Administers auditing: type audit and every audadm privilege",
        inherits=[GENERAL],
        static_conflicts=["sysadmin", "secadmin"],
        audadm=ALL_RIGHTS["audadm"],
    )
    trusted_admin = Role(
        TRUSTED_ADMIN,
        description="Everything. Only the supervisor holds it",
        scd=all_scd,
        sysadm=ALL_RIGHTS["sysadm"],
        secadm=ALL_RIGHTS["secadm"],
        audadm=ALL_RIGHTS["audadm"],
    )
    return [
        general.united(_owner_of(GENERAL, [DEFAULT])),
        sysadmin,
        secadmin.united(_owner_of("secadmin", [SECURITY])),
        auditor.united(_owner_of("auditor", [AUDIT])),
        trusted_admin.united(_owner_of(TRUSTED_ADMIN, [ANY_TYPE, *GUARDED_TYPES])),
    ]


def build_graph(roles: Iterable[Role] = ()) -> RoleGraph:
    """The default roles and a policy's. Definitions of one name are united. Raises RoleError."""
    by_name = {role.name: role for role in default_roles()}
    for role in roles:
        if role.name in FIXED_ROLES:
            message = f"role '{role.name}' is fixed and cannot be changed: define a role of your own instead"
            raise RoleError(message, role.name)
        earlier = by_name.get(role.name)
        by_name[role.name] = earlier.united(role) if earlier else role
    return RoleGraph(by_name.values())
