"""Train networks that are proven to break no limit: train with reserves, prove, and go on."""
