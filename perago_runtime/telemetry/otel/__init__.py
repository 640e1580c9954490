"""Traces and metrics, on the OpenTelemetry SDK. Only a worker that exports or serves them loads this."""
