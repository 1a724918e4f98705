"""Sending, receiving and handling messages on RabbitMQ."""
