"""The paper's two datasets, and the sample that ships with the package."""
