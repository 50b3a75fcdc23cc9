"""A Flask application for gunicorn. It says which path it was asked to serve."""

from flask import Flask, request

app = Flask(__name__, static_folder=None)


@app.route("/<path:path>")
def show(path):
    return {"path": request.path}
