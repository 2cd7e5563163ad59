"""Typed, frozen settings, checked once where they enter. Nothing heavy is imported to refuse a mistyped one."""
