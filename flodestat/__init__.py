"""Models for repeated trajectories driven by measured inputs."""
