"""`episweep ui`."""

import os
import socket
import sys

from episweep._errors import ConfigError
from episweep._secrets import redacted
from episweep._views.relocation import follow_store
from episweep._views.store import database_of, is_server, quieten_mlflow, tracking_uri


def serve(configured: str | None, port: int) -> None:
    uri = tracking_uri(configured)
    if is_server(uri):
        print(f"The runs are on a server already. Open {redacted(uri)}")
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
    quieten_mlflow()
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    os.environ.setdefault("PYTHONWARNINGS", "ignore")
    # Without the query, the interface opens on its pages for language models, where no run shows.
    print(f"MLflow starts at http://127.0.0.1:{port}/#/experiments?workflowType=machine_learning", flush=True)
    os.environ["MLFLOW_BACKEND_STORE_URI"] = uri  # Other users can read a process's arguments.
    options = ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    options += ["--uvicorn-opts", "--log-level critical"]
    os.execv(sys.executable, [sys.executable, "-m", "mlflow", "server", *options])
