"""`python -m keytoll_sandbox.stripe --port P --data DIR`."""

import argparse
from pathlib import Path

import uvicorn

from keytoll_sandbox.stripe.app import create_app


def main() -> None:
    parser = argparse.ArgumentParser(description="Serve the Stripe stand-in on 127.0.0.1.")
    parser.add_argument("--port", type=int, required=True)
    parser.add_argument("--data", type=Path, required=True, help="the folder that keeps its state")
    parser.add_argument(
        "--raw-card-numbers",
        action="store_true",
        help="accept card numbers in API calls, which a new Stripe account does not",
    )
    arguments = parser.parse_args()
    uvicorn.run(
        create_app(
            arguments.data,
            f"http://127.0.0.1:{arguments.port}",
            raw_card_numbers=arguments.raw_card_numbers,
        ),
        host="127.0.0.1",
        port=arguments.port,
        log_level="warning",
        ws="none",
        timeout_keep_alive=75,
        timeout_graceful_shutdown=1,
    )


if __name__ == "__main__":
    main()
