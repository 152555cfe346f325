"""`episweep ui`."""

import os
import socket
import sys

from episweep._errors import ConfigError
from episweep._secrets import redacted, scrubbed
from episweep._views.relocation import follow_store
from episweep._views.saved_view import comparison_page
from episweep._views.store import database_of, is_server, mlflow_client, tracking_uri

_LONGEST_REASON = 200


def comparison_address(uri: str, study: str = "") -> str:
    """Of a server. One that does not answer gets its plain address."""
    try:
        return redacted(uri).rstrip("/") + comparison_page(mlflow_client(uri), study)
    except Exception:  # MLflow passes on whatever its transports raise.
        return redacted(uri)


def serve(configured: str | None, port: int, study: str = "") -> None:
    uri = tracking_uri(configured)
    if is_server(uri):
        print(f"The runs are on a server already. Open {comparison_address(uri, study)}")
        return
    database = database_of(uri)
    if database and not database.exists():
        raise ConfigError(
            f"There is no store at {database}. Run a study from this folder first, or give --uri."
        )
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError):
        raise ConfigError(f"Port {port} is not free. Choose another with --port.") from None
    if database:
        follow_store(database)
    try:
        page = comparison_page(mlflow_client(uri), study)
    except Exception as error:
        reason = " ".join(scrubbed(str(error), [uri]).split())[:_LONGEST_REASON]
        raise ConfigError(f"MLflow cannot open {redacted(uri)}: {reason}. Check --uri.") from None
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    os.environ.setdefault("PYTHONWARNINGS", "ignore")
    print(f"MLflow starts at http://127.0.0.1:{port}{page}", flush=True)
    os.environ["MLFLOW_BACKEND_STORE_URI"] = uri  # Other users can read a process's arguments.
    options = ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    options += ["--uvicorn-opts", "--log-level critical"]
    os.execv(sys.executable, [sys.executable, "-m", "mlflow", "server", *options])
