"""The version of both distributions."""

VERSION = "0.4.0"
