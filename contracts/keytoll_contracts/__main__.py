"""`python -m keytoll_contracts` rewrites the committed documents, unless that breaks a reader."""

import json
import sys

from keytoll_contracts import documents


def main() -> None:
    schemas = documents.schemas()
    breaks = documents.breaks(documents.committed_schemas(), schemas)
    if breaks:
        sys.exit("\n".join(["Add a new version beside the old one. These changes break:", *breaks]))
    documents.SCHEMAS.mkdir(exist_ok=True)
    for name, schema in schemas.items():
        (documents.SCHEMAS / f"{name}.json").write_text(json.dumps(schema, indent=1) + "\n")
    documents.ASYNCAPI.write_text(json.dumps(documents.asyncapi(), indent=1) + "\n")


if __name__ == "__main__":
    main()
