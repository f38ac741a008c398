"""All else is in pyproject.toml, which cannot both find the packages and add a folder to them."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["torchdemix*"]), "torchdemix._configs"],
    package_dir={"torchdemix._configs": "configs"},
)
