"""The service that gives lists over HTTP, to a program in any language."""
