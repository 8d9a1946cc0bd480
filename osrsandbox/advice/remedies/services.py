"""Services of the host that run commands for whoever connects, and where they listen."""

from __future__ import annotations

import os

# Each of these starts programs, or types into terminals.
_SERVICES = {
    "Docker": ("/run/docker.sock", "/run/user/{uid}/docker.sock"),
    "Podman": ("/run/podman/podman.sock", "/run/user/{uid}/podman/podman.sock"),
    "containerd": ("/run/containerd/containerd.sock",),
    "LXD": ("/var/lib/lxd/unix.socket", "/var/snap/lxd/common/lxd/unix.socket", "/var/lib/incus/unix.socket"),
    "libvirt": ("/run/libvirt/libvirt-sock",),
    "snapd": ("/run/snapd.socket",),
    "D-Bus": ("/run/dbus/system_bus_socket", "/run/user/{uid}/bus"),
    "systemd": ("/run/systemd/private", "/run/user/{uid}/systemd/private"),
    "X11": ("/tmp/.X11-unix/X0", "/tmp/.X11-unix/X1"),
    "tmux": ("/tmp/tmux-{uid}/default",),
}
_COMMON_NAMES = (b"default", b"private", b"unix.socket")  # these say nothing of a socket found elsewhere
ABSTRACT = {b"/tmp/dbus-": "D-Bus", b"/tmp/.X11-unix/": "X11"}
DOCKER_PORTS = (2375, 2376)


def usual_sockets() -> dict[bytes, str]:
    return {os.fsencode(path.format(uid=os.getuid())): name for name, paths in _SERVICES.items() for path in paths}


def service_at(name: bytes) -> str | None:
    """`name` is a socket's path, or `@` and its abstract name."""
    if name.startswith(b"@"):
        return next((service for prefix, service in ABSTRACT.items() if name[1:].startswith(prefix)), None)
    usual = usual_sockets()
    by_name = {os.path.basename(path): each for path, each in usual.items() if not path.endswith(_COMMON_NAMES)}
    by_folder = {os.path.dirname(path): each for path, each in usual.items() if each in ("X11", "tmux")}
    return usual.get(name) or by_name.get(os.path.basename(name)) or by_folder.get(os.path.dirname(name))
