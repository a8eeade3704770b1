"""Serve the models in a directory with KServe, in its environment: `serve_kserve.py DIRECTORY
PORT`.

`ModelServer.start` always listens on every interface. So only its REST server is started here, on a
socket that is already bound to loopback.
"""

import socket
import sys
from pathlib import Path

import joblib
import kserve
from kserve.protocol.rest.server import RESTServer
from kserve.utils.utils import get_predict_input, get_predict_response


class SavedModel(kserve.Model):
    """A model that decodes and encodes with the same two functions as KServe's own runtimes."""

    def __init__(self, path):
        super().__init__(path.stem)
        self.model = joblib.load(path)
        self.ready = True

    def predict(self, payload, headers=None):
        predictions = self.model.predict(get_predict_input(payload))
        return get_predict_response(payload, predictions, self.name)


if __name__ == "__main__":
    directory, port = Path(sys.argv[1]), int(sys.argv[2])
    server = kserve.ModelServer(enable_grpc=False)
    for model_path in directory.glob("*.joblib"):
        server.register_model(SavedModel(model_path))
    rest_server = RESTServer("kserve.model_server:app", server.dataplane, server.model_repository_extension, port)
    rest_server.config.host = "127.0.0.1"
    rest_server.run(sockets=[socket.create_server(("127.0.0.1", port))])
