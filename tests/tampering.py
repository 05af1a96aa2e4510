"""Changing a saved file, as damage or an attacker would."""

import json
import zipfile


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def edit(path, old, new):
    def change(members):
        assert old.encode() in members["model.json"]
        members["model.json"] = members["model.json"].replace(old.encode(), new.encode())

    rewrite(path, change)


def alter(path, change):
    """`change` gets the `model` of the document."""

    def through_json(members):
        document = json.loads(members["model.json"])
        change(document["model"])
        members["model.json"] = json.dumps(document)

    rewrite(path, through_json)
