"""The one check and benchmark of a GPU, behind `scripts/check-gpu`. It calls only the public interface."""
