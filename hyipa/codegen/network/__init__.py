"""The network loop: the engine's rounds, compiled for one model whose events each touch little of it."""
