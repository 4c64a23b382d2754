"""What keeps a cluster private: loopback addresses, and TLS."""

import os

from distributed import Security

from dxtreme.errors import InputError
from dxtreme.study.settings import Tls

LOOPBACK = "127.0.0.1"
DASHBOARD = f"{LOOPBACK}:0"


def tls_security(tls: Tls) -> Security:
    """Dask's security settings: one certificate for all roles, and no plain connections."""
    files = {
        f"tls_{role}_{kind}": getattr(tls, kind)
        for role in ("client", "scheduler", "worker")
        for kind in ("cert", "key")
    }
    return Security(tls_ca_file=tls.ca_file, require_encryption=True, **files)


def check_tls(tls: Tls) -> None:
    """Refuse files that are missing, or that do not belong together."""
    for key, path in tls.model_dump(exclude_none=True).items():
        if "\n" in path:  # Dask would take it, and it would end up in job scripts and messages.
            raise InputError(f"cluster.tls.{key} must name a file, not hold its content.")
        if not os.path.isfile(path):
            raise InputError(f"cluster.tls.{key}: there is no file {path}.")
    try:
        tls_security(tls).get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"Cannot load the files of [cluster.tls] ({error}). They must be readable PEM files, "
            "and the key must be the certificate's."
        ) from None
