"""The test suite. `conftest.py` lists the fixtures that every test can use."""
