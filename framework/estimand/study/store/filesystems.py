"""What SQLite must know of the place where a record lies."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path, PurePath
from urllib.parse import quote

# The types of file system that several machines share, as Linux and macOS name them.
_NETWORK = re.compile(
    r"nfs\d?|cifs|smb\w*|afpfs|afs|webdav|davfs|9p|drvfs|virtiofs|vboxsf|ceph|glusterfs|lustre"
    r"|gpfs|beegfs|panfs|wekafs|ocfs2|gfs2|fuse(\..*)?|macfuse|osxfuse"
)
_DRIVE_REMOTE = 4  # What Windows' GetDriveType gives for a mapped share.


def read_only_uri(path: PurePath) -> str:
    r"""The URI by which SQLite opens an absolute path for reading.

    `Path.as_uri` makes the server of ``\\server\share`` the URI's authority, which SQLite refuses.
    """
    text = path.as_posix()
    text = "//" + text[8:] if text.startswith("//?/UNC/") else text.removeprefix("//?/")
    return f"file://{'' if text.startswith('/') else '/'}{quote(os.fsencode(text), '/:')}?mode=ro"


def _mounts() -> list[tuple[str, str]]:
    """Each mount point and its type, in the order of mounting."""
    with suppress(OSError):
        table = os.fsdecode(Path("/proc/self/mounts").read_bytes())
        found = re.findall(r"^\S+ (\S+) (\S+)", table, re.MULTILINE)
        return [(point.replace(r"\040", " "), kind) for point, kind in found]
    with suppress(OSError, subprocess.SubprocessError):  # macOS and the BSDs have no such file.
        table = os.fsdecode(subprocess.check_output(["/sbin/mount"], timeout=10))
        return re.findall(r" on (.+) \((\w+)", table)
    return []


def is_on_network(path: Path) -> bool:
    """Whether a path is on a network file system, where a write-ahead log is not safe."""
    path = path.resolve()
    if sys.platform == "win32":
        import ctypes

        drive = path.drive.removeprefix("\\\\?\\")
        remote = ctypes.windll.kernel32.GetDriveTypeW(drive + "\\") == _DRIVE_REMOTE
        return remote or not drive.endswith(":")
    above = {point: kind for point, kind in _mounts() if path.is_relative_to(point)}
    return bool(above and _NETWORK.fullmatch(above[max(above, key=len)]))
