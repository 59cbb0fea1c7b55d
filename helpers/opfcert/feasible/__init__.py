"""Train networks that are proven to break no limit: train with margins, prove, and go on."""
