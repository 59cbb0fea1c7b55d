"""The record of what was proven: how it is made, shown, stored and checked."""
